"""The batches and regressions at one point in parameter space, kept within the memory budget."""

from collections.abc import Hashable, MutableMapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from srlab.compute.timing import Stopwatch
from srlab.errors import NumericalError
from srlab.regression.backends import Backend, default_backend
from srlab.regression.centring import TARGET_SCALE, channels
from srlab.regression.features import Features
from srlab.regression.own_solver import OwnSolver
from srlab.regression.problem import Problem
from srlab.regression.ridge import RidgeProblem, Solver, Spectrum
from srlab.sampling.batch import MAIN, Batch, Source, Stream
from srlab.sampling.wavefunction import Wavefunction

Scales = tuple[Float[np.ndarray, "channels"], Float[np.ndarray, "P"]]  # on the derivatives


@dataclass
class Workspace:
    """Draws each stream at most once. It keeps no `Problem`: a cycle would hold Jacobians past the step.

    With `spectra`, every regression that is solved is diagonalised, and the result is kept there for later
    workspaces that have the same batches.
    """

    psi: Wavefunction
    source: Source
    budget: int
    diagonalises: bool = True
    batches: dict[Stream, Batch] = field(default_factory=dict)
    spectra: MutableMapping[Hashable, Spectrum] | None = None
    backend: Backend = field(default_factory=default_backend)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    own_solver: OwnSolver | None = None  # for a rule's solves
    regressions: dict[Hashable, RidgeProblem] = field(default_factory=dict)
    _factorised: dict[tuple[Hashable, bytes], Solver] = field(default_factory=dict)  # the last one only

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

    def targets(self, batch: Batch) -> Float[np.ndarray, "samples channels"]:
        """Not yet centred."""
        return TARGET_SCALE * channels(batch.local_energies.ravel(), self.psi.is_complex)

    def problem(self, stream: Stream = MAIN) -> RidgeProblem:
        """A stream's regression, ready to be solved."""
        return self.prepared(stream, self.batch(stream))

    def for_rule(self, key: Hashable, batch: Batch, n_units: int | None = None) -> Problem:
        """The regression on `batch` behind the public methods. Cross-validation leaves out one of `n_units`."""
        return Problem(self, key, batch, n_units)

    def regression(self, key: Hashable, batch: Batch, factors: Scales | None = None) -> RidgeProblem:
        """The regression on `batch`, made once per `key`. It can predict, which needs no room."""
        if key not in self.regressions:
            features = Features(
                self.psi.replace(tangent_scales=factors),
                batch.flat_inputs,
                batch.n_groups,
                self.backend,
                self.budget,
                self.stopwatch,
                probabilities=batch.probabilities,
                diagonalises=self.diagonalises,
            )
            self.regressions[key] = RidgeProblem(features, self.targets(batch))
        return self.regressions[key]

    def prepared(self, key: Hashable, batch: Batch, factors: Scales | None = None) -> RidgeProblem:
        """That regression, with room made for its Jacobian and its kernel."""
        regression = self.regression(key, batch, factors)
        self._factorised = {known: solver for known, solver in self._factorised.items() if known[0] == key}
        self._make_room(regression)
        if self.spectra is not None:
            regression.spectrum = regression.spectrum or self.spectra.get(key)
            self.spectra[key] = regression.diagonalise()
        return regression

    def solver(self, key: Hashable, shifts: Float[np.ndarray, "shifts"]) -> Solver:
        """For a prepared regression. Asking again for the same shifts factorises nothing."""
        wanted = (key, shifts.tobytes())
        if wanted not in self._factorised:
            self._factorised.clear()  # first, as the budget holds one factor
            self._factorised[wanted] = self.regressions[key].solver(shifts)
        return self._factorised[wanted]

    @property
    def n_solves(self) -> int:
        return sum(regression.n_solves for regression in self.regressions.values())

    @property
    def fell_back(self) -> bool:
        return any(regression.fell_back for regression in self.regressions.values())

    def _make_room(self, wanted: RidgeProblem) -> None:
        others = [p for p in self.regressions.values() if p is not wanted]
        kept = sum(p.features.held_bytes + p.features.footprint.kernel for p in others)
        if kept + wanted.features.footprint.jacobian > wanted.features.footprint.room:
            for regression in others:
                regression.release()
                regression.spectrum = None
