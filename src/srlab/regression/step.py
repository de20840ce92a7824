"""Everything an update rule may ask for at one point in parameter space."""

from collections.abc import Callable, Hashable, MutableMapping
from dataclasses import dataclass, field

import numpy as np

from srlab.errors import NumericalError
from srlab.regression.backends import Backend, default_backend
from srlab.regression.centring import TARGET_SCALE, channels
from srlab.regression.features import Features
from srlab.regression.leave_out import leave_out_residuals
from srlab.regression.ridge import RidgeProblem, Spectrum
from srlab.regression.weighted import Weighted
from srlab.sampling.batch import MAIN, Batch, Source, Stream
from srlab.sampling.wavefunction import Wavefunction
from srlab.timing import Stopwatch


@dataclass
class Step:
    """Draws each stream at most once, and keeps its regressions within the memory budget.

    `displacement` maps a direction to the change of coordinates that the optimizer would make of it.
    With `spectra`, every problem is diagonalised, and the result is kept there for later steps that
    have the same batches.
    """

    psi: Wavefunction
    source: Source
    budget: int
    index: int = 0
    displacement: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    diagonalises: bool = True
    batches: dict[Stream, Batch] = field(default_factory=dict)
    spectra: MutableMapping[Hashable, Spectrum] | None = None
    backend: Backend = field(default_factory=default_backend)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    _problems: dict[Hashable, RidgeProblem] = field(default_factory=dict)

    def batch(self, stream: Stream = MAIN) -> Batch:
        if stream not in self.batches:
            with self.stopwatch("sampling"):
                sites = self.psi.enumeration.hilbert.size if self.psi.enumeration else 0
                self.psi = self.psi.tabulated(self.source.n_samples * sites)
            self.batches[stream] = self.source.draw(self.psi, stream, self.stopwatch)
        batch = self.batches[stream]
        if not np.isfinite(batch.local_energies).all():
            raise NumericalError("the local energies are not finite")
        return batch

    def targets(self, batch: Batch) -> np.ndarray:
        """(samples, channels), not yet centred."""
        return TARGET_SCALE * channels(batch.local_energies.ravel(), self.psi.is_complex)

    def problem(self, stream: Stream = MAIN) -> RidgeProblem:
        return self.problem_of(stream, self.batch(stream))

    def problem_of(
        self, key: Hashable, batch: Batch, solved: bool = True, psi: Wavefunction | None = None
    ) -> RidgeProblem:
        """The regression on `batch`, made once per `key`. One that is not `solved` only predicts."""
        if key not in self._problems:
            features = Features(
                psi or self.psi,
                batch.flat_inputs,
                batch.n_groups,
                self.backend,
                self.budget,
                self.stopwatch,
                diagonalises=self.diagonalises,
            )
            self._problems[key] = RidgeProblem(features, self.targets(batch))
        problem = self._problems[key]
        if solved:
            self._make_room(problem)
            if self.spectra is not None:
                problem.spectrum = problem.spectrum or self.spectra.get(key)
                self.spectra[key] = problem.diagonalise()
        return problem

    def held_out(self, stream: Stream = MAIN) -> RidgeProblem:
        """A stream's regression, for predictions only."""
        return self.problem_of(stream, self.batch(stream), solved=False)

    def weighted(self, gains: np.ndarray, scales: np.ndarray) -> Weighted:
        """The main batch's regression under a diagonal metric."""
        batch = self.batch()
        psi = self.psi.replace(tangent_scales=(gains**-0.5, scales))
        return Weighted(self.problem_of(object(), batch, psi=psi), batch.flat_inputs, gains, scales)

    leave_out_residuals = staticmethod(leave_out_residuals)

    @property
    def n_solves(self) -> int:
        return sum(problem.n_solves for problem in self._problems.values())

    def overflows(self, direction: np.ndarray) -> bool:
        """Whether the move changes typical amplitudes by a factor that no float can hold.

        Such a state need not produce a NaN: its chains may just freeze, for ever.
        """
        if np.abs(self.displacement(direction)).max() < 1:  # the usual case, which costs nothing
            return False
        with self.stopwatch("steering"):
            change = np.linalg.norm(self.held_out().predict(self.displacement(direction)[None]))
        return not change < np.log(np.finfo(float).max)

    def _make_room(self, wanted: RidgeProblem) -> None:
        others = [p for p in self._problems.values() if p is not wanted]
        kept = sum(p.features.held_bytes + 8 * p.features.footprint.side**2 for p in others)
        if kept + wanted.features.footprint.jacobian > wanted.features.footprint.room:
            for problem in others:
                problem.release()
                problem.spectrum = None
