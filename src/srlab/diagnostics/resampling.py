"""Independent repeats of an update at one fixed checkpoint."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from srlab.diagnostics.held_out import Key, Score, score
from srlab.regression.ridge import Spectrum
from srlab.regression.step import Step
from srlab.sampling.batch import Batch, Source, Stream, candidate
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import Wavefunction


class Resampler:
    """Every evaluation sees the same batches, so methods are compared on paired draws.

    Eigendecompositions are shared between evaluations too, as far as a quarter of the budget holds them.
    """

    def __init__(self, psi: Wavefunction, source: Source, validation: Batch, budget: int) -> None:
        check_chains(validation)
        self.psi, self.source, self.validation, self.budget = psi, source, validation, budget
        self._batches: dict[int, dict[Stream, Batch]] = defaultdict(dict)
        self._spectra: dict[int, dict[Hashable, Spectrum]] = defaultdict(dict)

    def step(self, repeat: int) -> Step:
        spectra = dict(self._spectra[repeat])
        return Step(
            self.psi, self.source, 3 * self.budget // 4, batches=self._batches[repeat], spectra=spectra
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


def sweep_updates(step: Step, shifts: Sequence[float], k: int) -> dict[tuple[str, float], np.ndarray]:
    """No update, single SR and (for k > 1) bagged SR at every shift, from one factorisation per batch."""
    solved = np.array([step.problem(candidate(i)).solve(shifts) for i in range(k)])
    methods = {"sr": solved[0]} | ({"bagged": solved.mean(axis=0)} if k > 1 else {})
    updates = {(name, s): row for name, rows in methods.items() for s, row in zip(shifts, rows, strict=True)}
    return {("none", 0.0): np.zeros(step.psi.n_parameters), **updates}
