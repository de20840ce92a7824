"""Repeats of an update at one fixed checkpoint."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srlab.compute.memory import kept_jacobians
from srlab.diagnostics.held_out import Key, Score, score
from srlab.regression.ridge import Regression
from srlab.regression.step import Step
from srlab.regression.workspace import Workspace
from srlab.rules.contract import first_state
from srlab.rules.rule import Rule, Update
from srlab.rules.shifts import SpectrumKind, quantile_shifts
from srlab.sampling.batch import SPECTRUM, Batch, Stream
from srlab.sampling.sampler import Batches, Sampler
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.engine import apply_rule, step_on

Vector = Float[np.ndarray, "P"]


class Compared(NamedTuple):
    """A rule's score, its median shifts and its mean weights over the repeats: none, if their number varies."""

    score: Score
    shifts: Float[np.ndarray, "k"]
    weights: Float[np.ndarray, "k"]


class Resampler:
    """Every evaluation sees the same batches, so methods are compared on paired draws.

    Eigendecompositions and small Jacobians are shared between evaluations too, as far as a quarter of the budget
    holds them.
    """

    def __init__(
        self,
        psi: Wavefunction,
        sampler: Sampler,
        validation: Batch,
        budget: int,
        rate: float = 0.0,
        allow_for_correlation: bool = False,
    ) -> None:
        check_chains(validation)
        self.psi, self.sampler, self.validation, self.budget = psi, sampler, validation, budget
        self.rate = rate  # of the gradient descent that a rule is told will follow its direction
        self.allow_for_correlation = allow_for_correlation
        self._batches: dict[int, dict[Stream, Batch]] = defaultdict(dict)
        self._kept: dict[int, dict[Hashable, Regression]] = defaultdict(dict)

    def _step(self, repeat: int, work: Workspace) -> Step:
        batches = Batches(self.psi, self.sampler, work.stopwatch, self._batches[repeat])
        return step_on(batches, work, displacement=lambda direction: -self.rate * direction)

    def _workspace(self, repeat: int) -> Workspace:
        return Workspace(3 * self.budget // 4, keeps_spectra=True, regressions=dict(self._kept[repeat]))

    def _keep(self, repeat: int, work: Workspace) -> None:
        self._kept[repeat] = {}
        for key, regression in work.regressions.items():
            kept = [each for regressions in self._kept.values() for each in regressions.values()]
            jacobians = sum(each.held_bytes for each in kept)
            room = self.budget // 4 - jacobians - sum(each.footprint.kernel for each in [*kept, regression])
            if isinstance(key, Stream) and regression.spectrum is not None and room >= 0:
                if regression.held_bytes > min(room, kept_jacobians(self.budget) - jacobians):
                    regression.release()
                self._kept[repeat][key] = regression

    def evaluate(
        self, updates_of: Callable[[Step], dict[Key, Vector]], repeats: Iterable[int]
    ) -> dict[Key, Score]:
        """Score the named updates that `updates_of` makes in each repeat. Repeats count up from zero."""
        made = []
        for repeat in repeats:
            work = self._workspace(repeat)
            made.append(updates_of(self._step(repeat, work)))
            self._keep(repeat, work)
        banks = {key: np.array([r[key] for r in made]) for key in made[0]}
        return score(self.psi, self.validation, banks, self.allow_for_correlation)

    def sweep(
        self, shifts: Sequence[float], k: int, repeats: Iterable[int]
    ) -> dict[tuple[str, float], Score]:
        """By method and shift: no update, single SR and (for k > 1) bagged SR."""
        return self.evaluate(lambda step: sweep_updates(step, shifts, k), repeats)

    def quantile_shifts(self, quantiles: Sequence[float], spectrum: SpectrumKind) -> tuple[float, ...]:
        """From a separate batch, and the same for all repeats."""
        return tuple(quantile_shifts(self._step(0, self._workspace(0))._on(SPECTRUM), quantiles, spectrum))

    def compare(self, rules: Mapping[str, Rule | None], repeats: Iterable[int]) -> dict[str, Compared]:
        """Each rule's first update, on the same draws. None makes no update."""
        used: dict[str, list[Update]] = {name: [] for name in rules}

        def updates_of(step: Step) -> dict[str, Vector]:
            for name, rule in rules.items():
                used[name].append(_first_update(rule, step))
            return {name: updates[-1].direction for name, updates in used.items()}

        return {
            name: Compared(
                found,
                np.median(_table([update.shifts for update in used[name]]), axis=0),
                _table([update.weights for update in used[name]]).mean(axis=0),
            )
            for name, found in self.evaluate(updates_of, repeats).items()
        }

    def time_alone(self, rule: Rule) -> tuple[float, int]:
        """Seconds and solves of one update on drawn batches, with nothing shared between methods."""
        work = Workspace(3 * self.budget // 4, diagonalises=rule.diagonalises)
        _first_update(rule, self._step(0, work))
        return sum(work.stopwatch.seconds.values()), work.n_solves


def _first_update(rule: Rule | None, step: Step) -> Update:
    if rule is None:
        return Update(np.zeros(step.n_parameters), (), ())
    return apply_rule(rule, step, first_state(rule, step.n_parameters))[0]


def _table(rows: Sequence[Sequence[float] | np.ndarray]) -> Float[np.ndarray, "repeats k"]:
    return np.array(rows) if len(set(map(len, rows))) == 1 else np.zeros((len(rows), 0))


def sweep_updates(step: Step, shifts: Sequence[float], k: int) -> dict[tuple[str, float], Vector]:
    """No update, single SR and (for k > 1) bagged SR at every shift, from one factorisation per batch."""
    solved = np.array([step.problem(i).solve(shifts) for i in range(k)])
    methods = {"sr": solved[0]} | ({"bagged": solved.mean(axis=0)} if k > 1 else {})
    updates = {(name, s): row for name, rows in methods.items() for s, row in zip(shifts, rows, strict=True)}
    return {("none", 0.0): np.zeros(step.n_parameters), **updates}
