"""min over delta of |A delta - y|^2 + shift |delta|^2: factorised once, solved at any shift."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Real

from srlab.compute.devices import Array, to_host
from srlab.compute.timing import Stopwatch
from srlab.errors import NumericalError
from srlab.regression.backends import Backend, Host, default_backend
from srlab.regression.centring import centred
from srlab.regression.factored import Factored
from srlab.regression.factorisations import (
    WELL_CONDITIONED,
    Cholesky,
    Eigenvectors,
    Factorisation,
    RefinedCholesky,
    Shifts,
    Spectrum,
)
from srlab.regression.jacobian import AmplitudeOnly, Features, Jacobian, amplitude_of
from srlab.regression.layers import factored_layers, footprint, lacks_phase
from srlab.regression.rows import Rows
from srlab.sampling.wavefunction import Wavefunction


@dataclass(frozen=True)
class Resources:
    """What a regression may use. With `diagonalises`, the budget leaves room for eigenvectors."""

    budget: int
    backend: Backend = field(default_factory=default_backend)
    diagonalises: bool = True
    stopwatch: Stopwatch = field(default_factory=Stopwatch)


class Regression:
    """Works in the smaller of sample space and parameter space. Making one computes no derivative.

    `values` are the targets on the samples, not yet centred.
    """

    def __init__(
        self,
        psi: Wavefunction,
        inputs: Real[np.ndarray, "samples inputs"],
        values: Float[np.ndarray, "samples channels"],
        resources: Resources,
        n_groups: int = 1,
        probabilities: Float[np.ndarray, " samples"] | None = None,
    ) -> None:
        self.psi, self.values, self.probabilities = psi, values, probabilities
        self.backend, self.stopwatch = resources.backend, resources.stopwatch
        on_host = isinstance(self.backend, Host)
        self.rows = rows = Rows(psi, inputs, n_groups, probabilities, merges=on_host)
        self.target = rows.centre(values[..., None])[:, 0]
        self.in_sample_space = len(rows) <= psi.n_parameters
        self.footprint = footprint(
            psi, len(rows), resources.budget, resources.diagonalises, self.backend.mesh
        )
        # Eigenvalues below this fraction of the largest are round-off, of the solver or of the network.
        self.resolution = max(self.backend.eps * max(self.footprint.side, 16), 100 * psi.eps**2)
        self.n_solves = 0
        self.fell_back = False  # whether Cholesky could not be trusted with a shift
        self.trace: float | None = None  # of S, once a kernel has been formed
        self.spectrum: Spectrum | None = None
        self.factorisation: Factorisation | None = None  # the last one
        self._normal: Array | None = None
        self._single: Features | None = None
        self._double: Features = (
            AmplitudeOnly(self._features(amplitude_of(psi), rows.first_channel()))
            if on_host and lacks_phase(psi)
            else self._features(psi, rows)
        )

    @property
    def features(self) -> Features:
        """A. After a solve in single precision, products use the copy that it made."""
        return self._single or self._double

    @property
    def held_bytes(self) -> int:
        return self.footprint.held if self.features.is_held else 0

    def solve(
        self,
        shifts: Sequence[float] | Shifts,
        prior: Float[np.ndarray, " P"] | None = None,
        target: Float[np.ndarray, " rows"] | None = None,
    ) -> Float[np.ndarray, "shifts P"]:
        """One update for each shift. With a `prior`, the penalty is on delta - prior."""
        shifts = np.array(shifts, float)
        prior = np.zeros(self.psi.n_parameters) if prior is None else prior
        target = (self.target if target is None else target)[:, None]
        if not (self.factorisation and np.array_equal(self.factorisation.shifts, shifts)):
            self.n_solves += len(shifts)
            self.factorisation = None  # first, as the budget holds one factor
        if not len(self.rows):
            return np.tile(prior, (len(shifts), 1))
        untried = filter(None, self._factorisations(shifts))
        with self.stopwatch("solve"):
            while True:
                self.factorisation = self.factorisation or next(untried)
                self.features.hold()
                rest = target - self.features.predict(prior[None]) if prior.any() else target
                if (updates := self.factorisation.solve(rest)) is not None:
                    return prior + updates
                self.factorisation = None

    def diagonalise(self) -> Spectrum:
        if self.spectrum is None and not len(self.rows):
            self.spectrum = Spectrum(np.zeros(0), np.zeros((0, 0)))
        if self.spectrum is None:
            with self.stopwatch("solve"):
                self.spectrum = Spectrum(*self.backend.eigh(self._normal_matrix()))
            self._normal = None
        return self.spectrum

    def positive_eigenvalues(self) -> Float[np.ndarray, " rank"]:
        """Those above round-off. A backend that finds the eigenvectors anyway keeps them for the solve."""
        if self.spectrum is None and len(self.rows) and isinstance(self.backend, Host):
            with self.stopwatch("solve"):
                values = self.backend.eigenvalues(to_host(self._normal_matrix()))
        else:
            values = self.diagonalise().values
        return values[values > self.resolution * values.max(initial=0.0)]

    def symmetric(self, of_rows: bool) -> Float[np.ndarray, "side side"]:
        """A copy of A A^T or, unless `of_rows`, of A^T A, with both triangles."""
        side = len(self.rows) if of_rows else self.psi.n_parameters
        if not len(self.rows):
            return np.zeros((side, side))
        matrix = self._normal_matrix() if of_rows == self.in_sample_space else self._product(of_rows)
        lower = np.tril(to_host(matrix)[:side, :side])
        return lower + np.tril(lower, -1).T

    def residual(self, update: Float[np.ndarray, " P"]) -> float:
        """The mean squared residual on the samples."""
        squares = centred(self.values, self.rows.n_groups, self.probabilities) ** 2
        within_merged_rows = (self.rows.mass[:, None] * squares).sum() - self.target @ self.target
        return float(
            ((self.features.predict(update[None])[:, 0] - self.target) ** 2).sum() + within_merged_rows
        )

    def has_flat_target(self) -> bool:
        return bool(np.linalg.norm(self.target) <= 4 * np.finfo(float).eps * np.abs(self.values).max())

    def release(self) -> None:
        """Frees the Jacobian, the kernel and its factor. They are computed again if needed."""
        self._double.release()
        self._single = self._normal = self.factorisation = None

    def _features(self, psi: Wavefunction, rows: Rows) -> Features:
        """A plain Jacobian, or one with its dense layers in factors where that is cheaper."""
        if not self.footprint.factored_columns:
            return Jacobian(psi, rows, self.backend, self.footprint.n_blocks, self.stopwatch)
        layers = factored_layers(self.psi, len(self.rows))
        return Factored(psi, layers, rows, self.backend, self.footprint, self.stopwatch)

    def _factorisations(self, shifts: Shifts) -> Iterator[Factorisation | None]:
        """From the quickest to the safest. None stands for one that does not suit these shifts."""
        if self.spectrum is None and len(shifts) == 1:
            yield self._in_single_precision(shifts)
            yield self._cholesky(shifts)
            self.fell_back = True
        spectrum = self.diagonalise()
        yield Eigenvectors(
            self._double, self.backend, shifts, self.in_sample_space, spectrum, self.resolution
        )

    def _in_single_precision(self, shifts: Shifts) -> RefinedCholesky | None:
        is_first = self.trace is None and not self._double.is_held
        single = self._double.in_single(shifts[0]) if is_first and self.in_sample_space else None
        if single is None:
            return None
        kernel = single.kernel()
        trace = float(kernel.trace())
        factor = self.backend.cholesky(kernel, shifts[0]) if 0 < trace < np.inf else None
        if factor is None:
            return None
        self._single, self.trace = single, trace
        return RefinedCholesky(single, self.backend, shifts, True, factor)

    def _cholesky(self, shifts: Shifts) -> Cholesky | None:
        matrix = self._normal_matrix()
        safe = WELL_CONDITIONED * self.resolution * float(matrix.trace())
        if shifts[0] <= safe and not self.in_sample_space:
            return None
        factor = self.backend.cholesky(matrix, shifts[0])
        if factor is None:
            return None
        return Cholesky(self._double, self.backend, shifts, self.in_sample_space, factor, safe)

    def _normal_matrix(self) -> Float[Array, "side side"]:
        if self._normal is None:
            self._normal = self._product(self.in_sample_space)
        return self._normal

    def _product(self, of_rows: bool) -> Float[Array, "side side"]:
        if self._single:  # its memory is needed
            self._single = self.factorisation = None
        matrix = self._double.kernel() if of_rows else self._double.gram()
        self.trace = float(matrix.trace())
        if not np.isfinite(self.trace):
            raise NumericalError("the derivatives of log psi are not finite")
        return matrix
