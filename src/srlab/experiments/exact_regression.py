"""The paper's exact study: a small and a large model at matched noise, and in a matched state."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from srlab.devices import to_host
from srlab.diagnostics.fidelity import fidelity_ceiling, fit_state
from srlab.diagnostics.population import Population, infidelity, state_vector
from srlab.errors import RunError
from srlab.launch.progress import progress
from srlab.sampling.batch import derive_seed
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, Record, log_once
from srlab.stages.setup import setup_for
from srlab.stages.training import Training, train, training_identity
from srlab.tracking.formats import decode_arrays, encode_arrays
from srlab.tracking.run import Run

_CUTOFFS = (1e-8, 1e-10, 1e-12, 1e-14)
_PANEL_POINTS = 1500


def run(context: Context) -> list[Record]:
    config, settings = context.config, context.config.exact_regression
    small = train(
        context, replace(config, model=settings.small_model), "train small", needed=config.train.checkpoints
    )
    steps = sorted(settings.large_checkpoints)
    large = train(
        context, replace(config, train=replace(config.train, steps=steps[-1])), "train large", needed=steps
    )
    study = _Study(context)
    records = [small.record(model="small"), large.record(model="large")]
    gaps: dict[str, dict[int, float]] = {"small": {}, "large": {}}
    for model, training, saved in (("small", small, config.train.checkpoints), ("large", large, steps)):
        for step in progress(saved, f"gaps of the {model} model"):
            summary = study.summary(f"{model} step {step}", *_at(context, training, step))
            gaps[model][step] = max(summary.result["gap"], 1e-300)
            records.append(summary.record("summary", model=model, step=step))
    pair = min(
        product(*gaps.values()), key=lambda p: abs(math.log(gaps["small"][p[0]] / gaps["large"][p[1]]))
    )
    # The large model goes first: its factorisation may still be in memory.
    for model, training, step in (("large", large, pair[1]), ("small", small, pair[0])):
        risk = study.risk(f"matched noise, {model}", *_at(context, training, step), settings.noise_batches)
        records.append(risk.record("risk", comparison="noise", model=model, step=step))
    frozen = _at(context, small, settings.frozen_step)
    fitted = _fit(context, *frozen)
    records.append(fitted.record("fit", step=settings.frozen_step))

    def load_fitted() -> Wavefunction:
        data = context.store.read(fitted.run_id, "state.npz") or b""
        return setup_for(config).template().at(decode_arrays(data, "the fitted state")[1]["coordinates"])

    for model, (state, load) in (("small", frozen), ("large", ({"fit": fitted.run_id}, load_fitted))):
        risk = study.risk(f"matched state, {model}", state, load, settings.state_batches)
        records.append(risk.record("risk", comparison="state", model=model, step=settings.frozen_step))
    return records


def _at(context: Context, training: Training, step: int) -> tuple[dict[str, Any], Callable[[], Wavefunction]]:
    return {"train": training.run_id, "step": step}, lambda: training.wavefunction(
        training.checkpoint(context, step)
    )


class _Study:
    def __init__(self, context: Context) -> None:
        self.context, self.settings = context, context.config.exact_regression
        self._last: tuple[dict[str, Any], Population] | None = None

    def _population(self, state: dict[str, Any], load: Callable[[], Wavefunction]) -> Population:
        if self._last is None or self._last[0] != state:
            self._last = None  # free it first
            system, amplitude = setup_for(self.context.config).system, self.settings.channel == "amplitude"
            population = Population(
                load(), system, self.context.budget, amplitude=amplitude, cutoff=self.settings.cutoff
            )
            self._last = state, population
        return self._last[1]

    def _identity(self, state: dict[str, Any]) -> dict[str, Any]:
        return state | {"channel": self.settings.channel, "cutoff": self.settings.cutoff}

    @staticmethod
    def _describe(population: Population) -> dict[str, Any]:
        return {
            "gap": population.gap_variance(),
            "target_variance": population.target_variance,
            "energy": population.energy,
        }

    def summary(self, name: str, state: dict[str, Any], load: Callable[[], Wavefunction]) -> Done:
        def compute(run: Run) -> dict[str, Any]:
            population = self._population(state, load)
            log_once(run, result := self._describe(population))
            return result

        return self.context.stage("exact", f"gap {name}", self._identity(state), compute)

    def risk(self, name: str, state: dict[str, Any], load: Callable[[], Wavefunction], batches: int) -> Done:
        config = self.context.config
        n_samples, shifts = (
            config.sampling.n_samples,
            sorted({self.settings.shift, *config.diagnostics.shifts}),
        )

        def compute(run: Run) -> dict[str, Any]:
            population, rng = (
                self._population(state, load),
                np.random.default_rng(derive_seed(config.seed, "born")),
            )
            updates, fitted, main = [], [], shifts.index(self.settings.shift)
            for _ in progress(range(batches), name, leave=False):
                problem = population.resample(n_samples, rng)
                updates.append(problem.solve(shifts))
                fitted.append(problem.residual(updates[-1][main]))
            curve = [population.excess_risk(bank) for bank in np.swapaxes(updates, 0, 1)]
            bias, variance = population.spectral_proxy(shifts, n_samples)
            result = self._describe(population) | curve[main] | {"training_residual": np.mean(fitted)}
            log_once(run, result)
            shown = rng.choice(len(population.states), _PANEL_POINTS, p=population.probabilities)
            ideal, empirical = population.predictions(np.array([population.optimum, updates[0][main]]))[
                shown, 0
            ].T
            return result | {
                "n_parameters": population.psi.n_parameters,
                "n_samples": n_samples,
                "batches": batches,
                "gap_by_cutoff": {f"{cutoff:g}": population.gap_variance(cutoff) for cutoff in _CUTOFFS},
                "curve": [
                    {"shift": s, "proxy_bias": b, "proxy_variance": v} | row
                    for s, b, v, row in zip(shifts, bias, variance, curve, strict=True)
                ],
                "panel": {"ideal": ideal.round(5), "empirical": empirical.round(5)},
            }

        sizes = {"n_samples": n_samples, "batches": batches, "shifts": shifts, "shift": self.settings.shift}
        return self.context.stage("risk", name, self._identity(state) | sizes, compute)


def _fit(context: Context, state: dict[str, Any], load: Callable[[], Wavefunction]) -> Done:
    config, settings = context.config, context.config.exact_regression

    def compute(run: Run) -> dict[str, Any]:
        setup = setup_for(config)
        states = to_host(setup.system.hilbert.all_states())
        target, psi = (
            state_vector(load(), states),
            setup.template().at(setup.initial_coordinates(config.seed)),
        )
        ceiling, goal = fidelity_ceiling(psi, states, target), settings.fidelity
        advice = "Freeze another step (exact_regression.frozen_step)"
        if ceiling < goal:
            raise RunError(
                f"matched state: the large model's symmetry caps its fidelity at {ceiling:.4f}, under {goal}. {advice}"
            )
        bar = progress(range(settings.fit_iterations + 1), "fit the state", leave=False)
        psi = fit_state(psi, states, target, goal, settings.fit_iterations, lambda: next(bar))
        fidelity = 1 - infidelity(target, state_vector(psi, states))
        if not fidelity >= goal:
            raise RunError(
                f"matched state: the fit stopped at a fidelity of {fidelity:.4f}, under {goal}. {advice}, "
                "or raise exact_regression.fit_iterations"
            )
        context.store.write(run.id, "state.npz", encode_arrays({}, {"coordinates": psi.coordinates}))
        log_once(run, result := {"fidelity": fidelity, "ceiling": ceiling, "iterations": next(bar)})
        return result

    large = {key: training_identity(config)[key] for key in ("model", "precision")}
    goal = {"fidelity": settings.fidelity, "iterations": settings.fit_iterations}
    return context.stage("fit", "fit the large model to the small", state | large | goal, compute)
