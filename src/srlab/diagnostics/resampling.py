"""Repeats of an update at one fixed checkpoint."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srlab.compute.memory import kept_jacobians
from srlab.diagnostics.held_out import Key, Score, score
from srlab.regression.ridge import RidgeProblem, Spectrum
from srlab.regression.workspace import Workspace
from srlab.rules.contract import first_state
from srlab.rules.rule import Rule, Update
from srlab.rules.shifts import SpectrumKind, quantile_shifts
from srlab.sampling.batch import SPECTRUM, Batch, Source, Stream, candidate
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.stepping import apply_rule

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
        source: Source,
        validation: Batch,
        budget: int,
        rate: float = 0.0,
        allow_for_correlation: bool = False,
    ) -> None:
        check_chains(validation)
        self.psi, self.source, self.validation, self.budget = psi, source, validation, budget
        self.rate = rate  # of the gradient descent that a rule is told will follow its direction
        self.allow_for_correlation = allow_for_correlation
        self._batches: dict[int, dict[Stream, Batch]] = defaultdict(dict)
        self._spectra: dict[int, dict[Hashable, Spectrum]] = defaultdict(dict)
        self._regressions: dict[int, dict[Hashable, RidgeProblem]] = defaultdict(dict)

    def workspace(self, repeat: int) -> Workspace:
        batches, spectra = self._batches[repeat], dict(self._spectra[repeat])
        kept, budget = dict(self._regressions[repeat]), 3 * self.budget // 4
        return Workspace(self.psi, self.source, budget, batches=batches, spectra=spectra, regressions=kept)

    def _keep(self, repeat: int, work: Workspace) -> None:
        for key, spectrum in (work.spectra or {}).items():
            spectra = sum(s.vectors.nbytes for kept in self._spectra.values() for s in kept.values())
            jacobians = sum(
                r.features.held_bytes for kept in self._regressions.values() for r in kept.values()
            )
            room = self.budget // 4 - spectra - jacobians - spectrum.vectors.nbytes
            if not isinstance(key, Stream) or room < 0:
                continue
            self._spectra[repeat][key] = spectrum
            regression, room = work.regressions.get(key), min(room, kept_jacobians(self.budget) - jacobians)
            if regression and 0 < regression.features.held_bytes <= room:
                self._regressions[repeat][key] = regression

    def evaluate(
        self, updates_of: Callable[[Workspace], dict[Key, Vector]], repeats: Iterable[int]
    ) -> dict[Key, Score]:
        """Score the named updates that `updates_of` makes in each repeat. Repeats count up from zero."""
        made = []
        for repeat in repeats:
            work = self.workspace(repeat)
            made.append(updates_of(work))
            self._keep(repeat, work)
        banks = {key: np.array([r[key] for r in made]) for key in made[0]}
        return score(self.psi, self.validation, banks, self.allow_for_correlation)

    def sweep(
        self, shifts: Sequence[float], k: int, repeats: Iterable[int]
    ) -> dict[tuple[str, float], Score]:
        """By method and shift: no update, single SR and (for k > 1) bagged SR."""
        return self.evaluate(lambda work: sweep_updates(work, shifts, k), repeats)

    def quantile_shifts(self, quantiles: Sequence[float], spectrum: SpectrumKind) -> tuple[float, ...]:
        """From a separate batch, and the same for all repeats."""
        work = self.workspace(0)
        return tuple(quantile_shifts(work.for_rule(SPECTRUM, work.batch(SPECTRUM)), quantiles, spectrum))

    def compare(self, rules: Mapping[str, Rule | None], repeats: Iterable[int]) -> dict[str, Compared]:
        """Each rule's first update, on the same draws. None makes no update."""
        used: dict[str, list[Update]] = {name: [] for name in rules}

        def updates_of(work: Workspace) -> dict[str, Vector]:
            for name, rule in rules.items():
                used[name].append(self._first_update(rule, work))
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
        work = Workspace(self.psi, self.source, 3 * self.budget // 4, rule.diagonalises, self._batches[0])
        self._first_update(rule, work)
        return sum(work.stopwatch.seconds.values()), work.n_solves

    def _first_update(self, rule: Rule | None, work: Workspace) -> Update:
        n = self.psi.n_parameters
        if rule is None:
            return Update(np.zeros(n), (), ())
        return apply_rule(rule, first_state(rule, n), work, 0, lambda direction: -self.rate * direction)[0]


def _table(rows: Sequence[Sequence[float] | np.ndarray]) -> Float[np.ndarray, "repeats k"]:
    return np.array(rows) if len(set(map(len, rows))) == 1 else np.zeros((len(rows), 0))


def sweep_updates(work: Workspace, shifts: Sequence[float], k: int) -> dict[tuple[str, float], Vector]:
    """No update, single SR and (for k > 1) bagged SR at every shift, from one factorisation per batch."""
    solved = np.array([work.problem(candidate(i)).solve(shifts) for i in range(k)])
    methods = {"sr": solved[0]} | ({"bagged": solved.mean(axis=0)} if k > 1 else {})
    updates = {(name, s): row for name, rows in methods.items() for s, row in zip(shifts, rows, strict=True)}
    return {("none", 0.0): np.zeros(work.psi.n_parameters), **updates}
