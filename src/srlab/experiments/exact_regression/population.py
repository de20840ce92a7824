"""The gap and the excess risk of a state, by sums over the whole Born distribution."""

from dataclasses import asdict

import numpy as np

from srlab.diagnostics.population import Population
from srlab.experiments.exact_regression.results import GAP, RISK, Gap, Panel, Risk, RiskAtShift
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.exact_regression.trajectory import StoredState
from srlab.sampling.batch import derive_seed
from srlab.stages.context import Context, Done, log_once
from srlab.stages.launch.progress import progress
from srlab.stages.setup import setup_for
from srlab.store.run import Run

_CUTOFFS = (1e-8, 1e-10, 1e-12, 1e-14)
_PANEL_POINTS = 1500


class Study:
    """Keeps the last state's factorisation, which the next stage often needs again."""

    def __init__(self, context: Context) -> None:
        self.context, self.settings = context, context.config.section(ExactRegression)
        self._last: tuple[dict[str, object], Population] | None = None

    def gap(self, name: str, state: StoredState) -> Done[Gap]:
        def compute(run: Run) -> Gap:
            result = _gap(self._population(state))
            _log(run, asdict(result))
            return result

        return self.context.stage(GAP, f"gap {name}", self.identity(state), compute)

    def risk(self, name: str, state: StoredState, batches: int) -> Done[Risk]:
        config, main = self.context.config, self.settings.shift
        n_samples, shifts = config.sampling.n_samples, sorted({main, *config.diagnostics.shifts})

        def compute(run: Run) -> Risk:
            population, rng = self._population(state), np.random.default_rng(derive_seed(config.seed, "born"))
            updates, fitted, at = [], [], shifts.index(main)
            for _ in progress(range(batches), name, leave=False):
                problem = population.resample(n_samples, rng)
                updates.append(problem.solve(shifts))
                fitted.append(problem.residual(updates[-1][at]))
            risks = [population.excess_risk(bank) for bank in np.swapaxes(updates, 0, 1)]
            proxies = zip(shifts, *population.spectral_proxy(shifts, n_samples), risks, strict=True)
            numbers = asdict(_gap(population)) | risks[at] | {"training_residual": float(np.mean(fitted))}
            _log(run, numbers)
            shown = rng.choice(len(population.states), _PANEL_POINTS, p=population.probabilities)
            predicted = population.predictions(np.array([population.optimum, updates[0][at]]))
            return Risk(
                **numbers,
                n_parameters=population.psi.n_parameters,
                n_samples=n_samples,
                batches=batches,
                gap_by_cutoff={f"{cutoff:g}": population.gap_variance(cutoff) for cutoff in _CUTOFFS},
                curve=[
                    RiskAtShift(**risk, shift=s, proxy_bias=b, proxy_variance=v) for s, b, v, risk in proxies
                ],
                panel=Panel(*predicted[shown, 0].T.round(5).tolist()),
            )

        sizes = {"n_samples": n_samples, "batches": batches, "shifts": shifts, "shift": main}
        return self.context.stage(RISK, name, self.identity(state) | sizes, compute)

    def identity(self, state: StoredState) -> dict[str, object]:
        settings = self.settings
        floor = {"cutoff_floor": settings.cutoff_floor} if settings.cutoff_floor else {}
        return state.identity | {"channel": settings.channel, "cutoff": settings.cutoff} | floor

    def _population(self, state: StoredState) -> Population:
        if self._last is None or self._last[0] != state.identity:
            self._last = None  # free it first
            population = Population(
                state.load(),
                setup_for(self.context.config).system,
                self.context.budget,
                amplitude=self.settings.channel == "amplitude",
                cutoff=self.settings.cutoff,
                cutoff_floor=self.settings.cutoff_floor,
            )
            self._last = (state.identity, population)
        return self._last[1]


def _gap(population: Population) -> Gap:
    return Gap(population.gap_variance(), population.target_variance, population.energy)


def _log(run: Run, numbers: dict[str, float]) -> None:
    """In the UI, `energy` is a training batch's."""
    log_once(run, {"summed_energy" if key == "energy" else key: value for key, value in numbers.items()})
