"""The paper's offline protocol: fresh draws at a fixed checkpoint, shared by the stages that study it."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

from srlab.diagnostics.held_out import Score
from srlab.diagnostics.resampling import Resampler
from srlab.launch.progress import progress
from srlab.sampling.batch import MAIN, VALIDATION, derive_seed
from srlab.sampling.chains import Chains
from srlab.stages.context import Context
from srlab.stages.setup import setup_for
from srlab.stages.training import Training
from srlab.timing import Stopwatch
from srlab.updates import Rule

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
        rate = config.train.rate(self.step - 1)
        return Resampler(
            psi, Chains(setup.system, layout, seed, start), validation, self.context.budget, rate
        )

    def _repeats(self, label: str, n: int | None = None) -> Iterable[int]:
        return progress(range(n or self.settings.repeats), f"{label} step {self.step}", leave=False)

    def sweep(
        self, shifts: Sequence[float], k: int, label: str, repeats: int | None = None
    ) -> dict[tuple[str, float], Score]:
        return self._resampler.sweep(shifts, k, self._repeats(label, repeats))

    def quantile_shifts(self, quantiles: Sequence[float]) -> tuple[float, ...]:
        return self._resampler.quantile_shifts(quantiles, self.settings.spectrum)

    def compare(self, rules: dict[str, Rule | None], label: str) -> dict[str, dict[str, Any]]:
        return {
            name: asdict(found.score)
            | ({"shifts": found.shifts, "weights": found.weights} if rules[name] else {})
            for name, found in self._resampler.compare(rules, self._repeats(label)).items()
        }

    def time_alone(self, rule: Rule) -> dict[str, float]:
        return dict(zip(("seconds", "solves"), self._resampler.time_alone(rule), strict=True))
