"""min over delta of |A delta - y|^2 + shift |delta|^2: factorised once, solved at any shift."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srlab.errors import NumericalError, SamplingWarning
from srlab.regression.features import Features

_WELL_CONDITIONED = 100  # a shift this far above the round-off in the eigenvalues needs no cutoff


class Spectrum(NamedTuple):
    values: np.ndarray  # ascending
    vectors: Any  # of A A^T in sample space, of A^T A in parameter space


class RidgeProblem:
    """Works in the smaller of sample space and parameter space.

    `values` are the targets per sample (samples, channels), not yet centred.
    """

    def __init__(self, features: Features, values: np.ndarray, spectrum: Spectrum | None = None) -> None:
        self.features, self.values, self.spectrum = features, values, spectrum
        self.target = features.centre(values[..., None])[:, 0]
        self.in_sample_space = features.n_rows <= features.psi.n_parameters
        self.n_solves = 0
        self._matrix: Any = None

    @cached_property
    def resolution(self) -> float:
        """Eigenvalues below this fraction of the largest are round-off, of the solver or of the network."""
        leaves = jax.tree.leaves(self.features.psi.variables["params"])
        network = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
        solver = (
            np.finfo(float).eps
            if self.features.backend.merges_rows
            else jnp.finfo(jnp.result_type(float)).eps
        )
        return max(float(solver) * max(self.features.footprint.side, 16), 100 * network**2)

    def diagonalise(self) -> Spectrum:
        if self.spectrum is None:
            if self.features.n_rows == 0:
                self.spectrum = Spectrum(np.zeros(0), np.zeros((0, 0)))
            else:
                matrix, _ = self._normal_matrix()
                with self.features.stopwatch("solve"):
                    self.spectrum = Spectrum(*self.features.backend.eigh(matrix))
            self._matrix = None
        return self.spectrum

    def positive_eigenvalues(self) -> np.ndarray:
        values = self.diagonalise().values
        return values[values > self.resolution * values.max(initial=0.0)]

    def solve(self, shifts: Sequence[float] | np.ndarray, prior: np.ndarray | None = None) -> np.ndarray:
        """Updates (shifts, P). With a `prior`, the penalty is on delta - prior.

        At a shift too small to outweigh round-off this is the minimum-norm solution.
        """
        features = self.features
        self.n_solves += len(shifts)
        prior = np.zeros(features.psi.n_parameters) if prior is None else prior
        if self._is_degenerate():
            warnings.warn(
                "A batch has no variance to fit: the state is an eigenstate or the sampler has collapsed. "
                "Its update is zero.",
                SamplingWarning,
                stacklevel=2,
            )
            return np.zeros((len(shifts), len(prior)))
        with features.stopwatch("solve"):
            features.hold()
            rhs = self.target[:, None] - (features.predict(prior[None]) if prior.any() else 0)
            if self.in_sample_space:
                return prior + features.pull_back(self._invert(shifts, rhs))
            force = features.pull_back(rhs).T
            force = np.pad(force, ((0, features.backend.padded(len(prior)) - len(prior)), (0, 0)))
            return prior + self._invert(shifts, force)[: len(prior)].T

    def predict(self, updates: np.ndarray) -> np.ndarray:
        """(m, P) -> (rows, m), to compare with `target`."""
        return self.features.predict(updates)

    def residual(self, update: np.ndarray) -> float:
        """The mean squared residual on the problem's own samples."""
        features = self.features
        grouped = self.values.reshape(features.n_groups, -1, self.values.shape[1])
        mass = features.mass.reshape(features.n_groups, -1, 1)
        centred = grouped - (mass * grouped).sum(axis=1, keepdims=True) * features.n_groups
        merged_away = (mass * centred**2).sum() - self.target @ self.target  # scatter within merged rows
        return float(((self.predict(update[None])[:, 0] - self.target) ** 2).sum() + merged_away)

    def release(self) -> None:
        """Free the Jacobian and the kernel. They are computed again if needed."""
        self.features.release()
        self._matrix = None

    def _is_degenerate(self) -> bool:
        if np.linalg.norm(self.target) <= 4 * np.finfo(float).eps * np.abs(self.values).max():
            return True
        return not (self._normal_matrix()[1] if self.spectrum is None else self.spectrum.values.sum()) > 0

    def _normal_matrix(self) -> tuple[Any, float]:
        if self._matrix is None:
            self._matrix = self.features.kernel() if self.in_sample_space else self.features.gram()
        trace = self.features.backend.trace(self._matrix)
        if not np.isfinite(trace):
            raise NumericalError("the derivatives of log psi are not finite")
        return self._matrix, trace

    def _invert(self, shifts: Sequence[float] | np.ndarray, rhs: np.ndarray) -> np.ndarray:
        backend = self.features.backend
        if self.spectrum is None and len(shifts) == 1:
            matrix, trace = self._normal_matrix()
            if shifts[0] > _WELL_CONDITIONED * self.resolution * trace:
                solution = backend.cholesky_solve(matrix, float(shifts[0]), rhs)
                if np.isfinite(solution).all():
                    return solution
        vectors = self.diagonalise().vectors
        return backend.product(vectors, self.inverse_spectrum(shifts) * backend.product(vectors, rhs, True))

    def inverse_spectrum(self, shifts: Sequence[float] | np.ndarray) -> np.ndarray:
        """1 / (s + shift) as (eigenvalues, shifts), and zero where both are lost in round-off."""
        values, row = np.maximum(self.diagonalise().values, 0)[:, None], np.asarray(shifts, float)[None]
        noise = self.resolution * values.max(initial=0.0)
        kept = (values > noise) | (row > _WELL_CONDITIONED * noise)
        return np.divide(1, values + row, out=np.zeros(kept.shape), where=kept)
