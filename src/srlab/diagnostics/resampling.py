"""Independent repeats of an update at one fixed checkpoint."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from srlab.diagnostics.held_out import Key, Score, score
from srlab.regression.ridge import Spectrum
from srlab.regression.step import Step
from srlab.sampling.batch import SPECTRUM, Batch, Source, Stream, candidate
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import Wavefunction
from srlab.updates.rule import Rule, Update, apply_rule
from srlab.updates.shifts import SpectrumKind, quantile_shifts


class Compared(NamedTuple):
    """A rule's score, its median shifts and its mean weights over the repeats."""

    score: Score
    shifts: np.ndarray
    weights: np.ndarray


class Resampler:
    """Every evaluation sees the same batches, so methods are compared on paired draws.

    Eigendecompositions are shared between evaluations too, as far as a quarter of the budget holds them.
    """

    def __init__(
        self, psi: Wavefunction, source: Source, validation: Batch, budget: int, rate: float = 0.0
    ) -> None:
        check_chains(validation)
        self.psi, self.source, self.validation, self.budget = psi, source, validation, budget
        self.rate = rate  # of the gradient descent that a rule is told will follow its direction
        self._batches: dict[int, dict[Stream, Batch]] = defaultdict(dict)
        self._spectra: dict[int, dict[Hashable, Spectrum]] = defaultdict(dict)

    def step(self, repeat: int) -> Step:
        spectra = dict(self._spectra[repeat])
        return Step(
            self.psi,
            self.source,
            3 * self.budget // 4,
            0,
            self._displacement,
            batches=self._batches[repeat],
            spectra=spectra,
        )

    def evaluate(
        self, updates_of: Callable[[Step], dict[Key, np.ndarray]], repeats: Iterable[int]
    ) -> dict[Key, Score]:
        """Score the named updates that `updates_of` makes in each repeat. Repeats count up from zero."""
        made = []
        for repeat in repeats:
            step = self.step(repeat)
            made.append(updates_of(step))
            for key, spectrum in (step.spectra or {}).items():
                held = sum(s.vectors.nbytes for kept in self._spectra.values() for s in kept.values())
                if isinstance(key, Stream) and held + spectrum.vectors.nbytes <= self.budget // 4:
                    self._spectra[repeat][key] = spectrum
        return score(self.psi, self.validation, {key: np.array([r[key] for r in made]) for key in made[0]})

    def sweep(
        self, shifts: Sequence[float], k: int, repeats: Iterable[int]
    ) -> dict[tuple[str, float], Score]:
        """By method and shift: no update, single SR and (for k > 1) bagged SR."""
        return self.evaluate(lambda step: sweep_updates(step, shifts, k), repeats)

    def quantile_shifts(self, quantiles: Sequence[float], spectrum: SpectrumKind) -> tuple[float, ...]:
        """From a separate batch, and the same for all repeats."""
        return tuple(quantile_shifts(self.step(0).problem(SPECTRUM), quantiles, spectrum))

    def compare(self, rules: Mapping[str, Rule | None], repeats: Iterable[int]) -> dict[str, Compared]:
        """Each rule's first update, on the same draws. None makes no update."""
        used: dict[str, list[Update]] = {name: [] for name in rules}

        def updates_of(step: Step) -> dict[str, np.ndarray]:
            n = step.psi.n_parameters
            for name, rule in rules.items():
                update = (
                    apply_rule(rule, step, rule.initial_state(n))[0] if rule else Update(np.zeros(n), (), ())
                )
                used[name].append(update)
            return {name: updates[-1].direction for name, updates in used.items()}

        return {
            name: Compared(
                found,
                np.median([update.shifts for update in used[name]], axis=0),
                np.array([update.weights for update in used[name]]).mean(axis=0),
            )
            for name, found in self.evaluate(updates_of, repeats).items()
        }

    def time_alone(self, rule: Rule) -> tuple[float, int]:
        """Seconds and solves of one update on drawn batches, with nothing shared between methods."""
        shared = self.step(0)
        step = Step(shared.psi, shared.source, shared.budget, 0, self._displacement, batches=shared.batches)
        with step.stopwatch("other"):
            apply_rule(rule, step, rule.initial_state(step.psi.n_parameters))
        return sum(step.stopwatch.seconds.values()), step.n_solves

    def _displacement(self, direction: np.ndarray) -> np.ndarray:
        return -self.rate * direction


def sweep_updates(step: Step, shifts: Sequence[float], k: int) -> dict[tuple[str, float], np.ndarray]:
    """No update, single SR and (for k > 1) bagged SR at every shift, from one factorisation per batch."""
    solved = np.array([step.problem(candidate(i)).solve(shifts) for i in range(k)])
    methods = {"sr": solved[0]} | ({"bagged": solved.mean(axis=0)} if k > 1 else {})
    updates = {(name, s): row for name, rows in methods.items() for s, row in zip(shifts, rows, strict=True)}
    return {("none", 0.0): np.zeros(step.psi.n_parameters), **updates}
