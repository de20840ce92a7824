"""min over delta of |A delta - y|^2 + shift |delta|^2: factorised once, solved at any shift."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from srlab.compute.devices import Array, to_host
from srlab.errors import NumericalError, SamplingWarning
from srlab.regression.backends import Matrix
from srlab.regression.centring import centred
from srlab.regression.features import Features
from srlab.regression.single import refined

Shifts = Sequence[float] | Float[np.ndarray, " shifts"]
Solver = Callable[[Float[np.ndarray, "rows 1"]], Float[np.ndarray, "shifts P"]]
_WELL_CONDITIONED = 100  # a shift this far above the round-off in the eigenvalues needs no cutoff


class Spectrum(NamedTuple, Generic[Matrix]):
    values: Float[np.ndarray, " side"]  # ascending
    vectors: Matrix  # the backend's: of A A^T in sample space, of A^T A in parameter space


class RidgeProblem:
    """Works in the smaller of sample space and parameter space.

    `values` are the targets per sample, not yet centred.
    """

    def __init__(
        self,
        features: Features,
        values: Float[np.ndarray, "samples channels"],
        spectrum: Spectrum | None = None,
    ) -> None:
        self.features, self.values, self.spectrum = features, values, spectrum
        self.target = features.centre(values[..., None])[:, 0]
        self.in_sample_space = features.n_rows <= features.psi.n_parameters
        self.n_solves = 0
        self.fell_back = False  # whether Cholesky could not be trusted with a shift
        self._matrix: Array | None = None

    @cached_property
    def resolution(self) -> float:
        """Eigenvalues below this fraction of the largest are round-off, of the solver or of the network."""
        features = self.features
        return max(features.backend.eps * max(features.footprint.side, 16), 100 * features.psi.eps**2)

    def suit(self, shifts: Shifts = (0.0,)) -> None:
        """Before any work for these shifts. Only one solve in sample space can do with single precision."""
        is_plain = len(shifts) == 1 and self.in_sample_space and self.spectrum is None
        was_single = self.features.is_single
        self.features.suit(shifts[0] if is_plain else 0.0)
        if was_single and not self.features.is_single:
            self._matrix = None

    def diagonalise(self) -> Spectrum:
        if self.spectrum is None:
            self.suit()
            if self.features.n_rows == 0:
                self.spectrum = Spectrum(np.zeros(0), np.zeros((0, 0)))
            else:
                matrix, _ = self._normal_matrix()
                with self.features.stopwatch("solve"):
                    self.spectrum = Spectrum(*self.features.backend.eigh(matrix))
            self._matrix = None
        return self.spectrum

    def positive_eigenvalues(self) -> Float[np.ndarray, " rank"]:
        """Those above round-off. A backend that finds the eigenvectors anyway keeps them for the solve."""
        backend = self.features.backend
        self.suit()
        if self.spectrum is None and self.features.n_rows and backend.skips_eigenvectors:
            with self.features.stopwatch("solve"):
                values = backend.eigenvalues(self._normal_matrix()[0])
        else:
            values = self.diagonalise().values
        return values[values > self.resolution * values.max(initial=0.0)]

    def solve(
        self, shifts: Shifts, prior: Float[np.ndarray, " P"] | None = None
    ) -> Float[np.ndarray, "shifts P"]:
        """One update for each shift. With a `prior`, the penalty is on delta - prior.

        At a shift too small to outweigh round-off this is the minimum-norm solution.
        """
        prior = np.zeros(self.features.psi.n_parameters) if prior is None else prior
        self.suit(shifts)
        if self.is_degenerate():
            self.n_solves += len(shifts)
            return np.zeros((len(shifts), len(prior)))
        with self.features.stopwatch("solve"):
            self.features.hold()
            rhs = self.target[:, None] - (self.features.predict(prior[None]) if prior.any() else 0)
            return prior + self.solver(shifts)(rhs)

    def solver(self, shifts: Shifts) -> Solver:
        """From any target to its updates, with one factorisation for all calls."""
        self.n_solves += len(shifts)
        self.suit(shifts)
        with self.features.stopwatch("solve"):
            return self._refining_solver(shifts) if self.features.is_single else self._direct_solver(shifts)

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        """A delta for each update, to compare with `target`."""
        return self.features.predict(updates)

    def residual(self, update: Float[np.ndarray, " P"]) -> float:
        """The mean squared residual on the problem's own samples."""
        features = self.features
        squares = centred(self.values, features.n_groups, features.probabilities) ** 2
        merged_away = (
            features.mass[:, None] * squares
        ).sum() - self.target @ self.target  # scatter within merged rows
        return float(((self.predict(update[None])[:, 0] - self.target) ** 2).sum() + merged_away)

    def symmetric(self, of_rows: bool) -> Float[np.ndarray, "side side"]:
        """A copy of A A^T or, unless `of_rows`, of A^T A, with both triangles."""
        features = self.features
        side = features.n_rows if of_rows else features.psi.n_parameters
        if features.n_rows == 0:
            return np.zeros((side, side))
        self.suit()
        matrix = self._matrix if of_rows == self.in_sample_space else None
        if matrix is None:
            matrix = features.kernel() if of_rows else features.gram()
        lower = np.tril(to_host(matrix)[:side, :side])
        return lower + np.tril(lower, -1).T

    def release(self) -> None:
        """Free the Jacobian and the kernel. They are computed again if needed."""
        self.features.release()
        self._matrix = None

    def is_degenerate(self) -> bool:
        """Whether there is nothing to fit, which also gives a warning."""
        flat = np.linalg.norm(self.target) <= 4 * np.finfo(float).eps * np.abs(self.values).max()
        if (
            not flat
            and (self._normal_matrix()[1] if self.spectrum is None else self.spectrum.values.sum()) > 0
        ):
            return False
        warnings.warn(
            "A batch has no variance to fit: the state is an eigenstate or the sampler has collapsed. "
            "Its update is zero.",
            SamplingWarning,
            stacklevel=3,
        )
        return True

    def _normal_matrix(self) -> tuple[Float[Array, "side side"], float]:
        if self._matrix is None:
            self._matrix = self.features.kernel() if self.in_sample_space else self.features.gram()
        trace = self.features.backend.trace(self._matrix)
        if not np.isfinite(trace) and self.features.is_single:
            self.suit()
            return self._normal_matrix()
        if not np.isfinite(trace):
            raise NumericalError("the derivatives of log psi are not finite")
        return self._matrix, trace

    def _direct_solver(self, shifts: Shifts) -> Solver:
        features, n, invert = self.features, self.features.psi.n_parameters, self._inverter(shifts)

        def solve(rhs: np.ndarray) -> np.ndarray:
            with features.stopwatch("solve"):
                if self.in_sample_space:
                    return features.pull_back(invert(rhs))
                force = np.pad(features.pull_back(rhs).T, ((0, features.backend.padded(n) - n), (0, 0)))
                return invert(force)[:n].T

        return solve

    def _refining_solver(self, shifts: Shifts) -> Solver:
        """With a single-precision kernel. Where that fails, everything is made again in double."""
        features, shift, direct = self.features, float(shifts[0]), None
        factor = features.backend.cholesky(self._normal_matrix()[0], shift)

        def solve(rhs: np.ndarray) -> np.ndarray:
            nonlocal factor, direct
            with features.stopwatch("solve"):
                if factor is not None:
                    invert = partial(features.backend.cholesky_solve, factor)
                    if (
                        update := refined(invert, features.pull_back, features.predict, shift, rhs)
                    ) is not None:
                        return update
                    del invert
                    factor = None  # its memory is needed
                self.suit()
                direct = direct or self._direct_solver(shifts)
                return direct(rhs)

        return solve

    def _inverter(self, shifts: Shifts) -> Callable[[np.ndarray], np.ndarray]:
        backend, shift = self.features.backend, float(shifts[0])

        def by_spectrum(rhs: np.ndarray) -> np.ndarray:
            vectors = self.diagonalise().vectors
            return backend.product(
                vectors, self.inverse_spectrum(shifts) * backend.product(vectors, rhs, True)
            )

        if self.spectrum is not None or len(shifts) > 1:
            return by_spectrum
        matrix, trace = self._normal_matrix()
        safe = _WELL_CONDITIONED * self.resolution * trace
        if shift <= safe and not self.in_sample_space:
            self.fell_back = True
            return by_spectrum
        factor = [backend.cholesky(matrix, shift)]

        def by_factor(rhs: np.ndarray) -> np.ndarray:
            if factor[0] is not None:
                x = backend.cholesky_solve(factor[0], rhs)
                # A smaller shift is as safe if the solution's Rayleigh quotient is that far above round-off.
                if np.isfinite(x).all() and (shift > safe or np.vdot(x, rhs) > safe * np.vdot(x, x)):
                    return x
                factor[0] = None  # its memory is needed
            self.fell_back = True
            return by_spectrum(rhs)

        return by_factor

    def inverse_spectrum(self, shifts: Shifts) -> Float[np.ndarray, "side shifts"]:
        """1 / (s + shift) for each eigenvalue s, and zero where both are lost in round-off."""
        values, row = np.maximum(self.diagonalise().values, 0)[:, None], np.asarray(shifts, float)[None]
        noise = self.resolution * values.max(initial=0.0)
        kept = (values > noise) | (row > _WELL_CONDITIONED * noise)
        return np.divide(1, values + row, out=np.zeros(kept.shape), where=kept)
