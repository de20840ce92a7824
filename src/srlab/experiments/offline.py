"""The paper's offline protocol: fresh draws at a fixed checkpoint, shared by the stages that study it."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from srlab.diagnostics.held_out import Key, Score
from srlab.diagnostics.resampling import Resampler
from srlab.experiments.context import Context, progress
from srlab.experiments.setup import setup_for
from srlab.experiments.training import Training
from srlab.regression.step import Step
from srlab.sampling.batch import MAIN, SPECTRUM, VALIDATION, derive_seed
from srlab.sampling.chains import Chains
from srlab.timing import Stopwatch
from srlab.updates import Rule
from srlab.updates.rule import apply_rule
from srlab.updates.shifts import quantile_shifts

_VALIDATION_LENGTH = 20  # samples per chain, outside a family


class Offline:
    """Nothing is drawn until a stage that has no stored result asks for it."""

    def __init__(self, context: Context, training: Training, step: int) -> None:
        self.context, self.training, self.step = context, training, step
        self.settings = training.config.diagnostics

    @property
    def identity(self) -> dict[str, Any]:
        """What the draws depend on."""
        keys = ("repeats", "n_validation", "samples_per_field", "sweeps", "burn_in")
        return {"train": self.training.run_id, "step": self.step} | {
            key: getattr(self.settings, key) for key in keys
        }

    @cached_property
    def _resampler(self) -> Resampler:
        config, settings = self.training.config, self.settings
        setup, checkpoint = setup_for(config), self.training.checkpoint(self.context, self.step)
        psi = self.training.wavefunction(checkpoint).tabulated(
            settings.n_validation * setup.system.hilbert.size
        )
        seed, start = derive_seed(config.seed, "offline", self.step), checkpoint.positions[str(MAIN)]
        layout = setup.layout(config, self.step - 1, settings.sweeps, settings.burn_in)
        if layout.fields is None:
            fields, length = None, min(_VALIDATION_LENGTH, settings.n_validation // 4)
        else:
            n_fields = -(-settings.n_validation // settings.samples_per_field)
            fields = setup.system.held_out_fields(n_fields, layout.fields)
            length = settings.samples_per_field // (1 if settings.samples_per_field % 2 else 2)
        n_chains = (
            -(-settings.n_validation // length)
            if fields is None
            else n_fields * settings.samples_per_field // length
        )
        held_out = Chains(
            setup.system, replace(layout, n_chains=n_chains, length=length, fields=fields), seed, start
        )
        validation = held_out.draw(psi, VALIDATION, Stopwatch())
        return Resampler(psi, Chains(setup.system, layout, seed, start), validation, self.context.budget)

    def evaluate(
        self, updates_of: Callable[[Step], dict[Key, np.ndarray]], label: str, repeats: int | None = None
    ) -> dict[Key, Score]:
        counter = progress(range(repeats or self.settings.repeats), f"{label} step {self.step}", leave=False)
        return self._resampler.evaluate(updates_of, counter)

    def quantile_shifts(self, quantiles: Sequence[float]) -> tuple[float, ...]:
        """From a separate batch, and the same for all repeats."""
        return tuple(
            quantile_shifts(self._resampler.step(0).problem(SPECTRUM), quantiles, self.settings.spectrum)
        )

    def compare(self, rules: dict[str, Rule | None], label: str) -> dict[str, dict[str, Any]]:
        """Each rule's score, and its shifts and weights in the median repeat. None makes no update."""
        used: dict[str, list[Any]] = {name: [] for name, rule in rules.items() if rule}

        def updates_of(step: Step) -> dict[str, np.ndarray]:
            step.displacement = self._displacement
            n, directions = step.psi.n_parameters, {}
            for name, rule in rules.items():
                update = rule and apply_rule(rule, step, rule._initial_state(n))[0]
                directions[name] = update.direction if update else np.zeros(n)
                if update:
                    used[name].append([update.shifts, update.weights])
            return directions

        results = {name: asdict(score) for name, score in self.evaluate(updates_of, label).items()}
        for name, repeats in used.items():
            results[name] |= {"shifts": np.median(repeats, axis=0)[0], "weights": np.mean(repeats, axis=0)[1]}
        return results

    def _displacement(self, direction: np.ndarray) -> np.ndarray:
        return -self.training.config.train.rate(self.step - 1) * direction

    def time_alone(self, rule: Rule) -> dict[str, float]:
        """Batches and seconds of one update on drawn batches, with nothing shared between methods."""
        shared = self._resampler.step(0)
        step = Step(shared.psi, shared.source, shared.budget, 0, self._displacement, batches=shared.batches)
        with step.stopwatch("other"):
            apply_rule(rule, step, rule._initial_state(step.psi.n_parameters))
        return {"seconds": sum(step.stopwatch.seconds.values()), "solves": step.n_solves}
