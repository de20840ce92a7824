"""Factorisations of a ridge problem. Each is a value, whose `solve` gives None where it cannot be trusted."""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from srlab.compute.devices import Array
from srlab.regression.backends import Backend, Matrix
from srlab.regression.jacobian import Features

Shifts = Float[np.ndarray, " shifts"]
Target = Float[np.ndarray, "rows 1"]
Updates = Float[np.ndarray, "shifts P"]

WELL_CONDITIONED = 100  # a shift this far above the round-off in the eigenvalues needs no cutoff
_TOLERANCE, _REFINEMENTS = 3e-3, 8


class Spectrum(NamedTuple, Generic[Matrix]):
    values: Float[np.ndarray, " side"]  # ascending
    vectors: Matrix  # the backend's: of A A^T in sample space, of A^T A in parameter space


@dataclass(frozen=True, eq=False)
class Factorisation:
    """Of A A^T + shift in sample space, and otherwise of A^T A + shift."""

    features: Features
    backend: Backend
    shifts: Shifts
    in_sample_space: bool

    def solve(self, target: Target) -> Updates | None:
        """(A^T A + shift)^-1 A^T target, for each shift."""
        if self.in_sample_space:
            weights = self._invert(target)
            return None if weights is None else self.features.pull_back(weights)
        force = self.features.pull_back(target).T
        n = len(force)
        updates = self._invert(np.pad(force, ((0, self.backend.padded(n) - n), (0, 0))))
        return None if updates is None else updates[:n].T

    def _invert(self, rhs: Float[np.ndarray, "side 1"]) -> Float[np.ndarray, "side shifts"] | None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Eigenvectors(Factorisation):
    """At a shift too small to outweigh round-off, it gives the minimum-norm solution."""

    spectrum: Spectrum
    resolution: float  # eigenvalues below this fraction of the largest are round-off

    def _invert(self, rhs: Float[np.ndarray, "side 1"]) -> Float[np.ndarray, "side shifts"]:
        values, vectors = np.maximum(self.spectrum.values, 0)[:, None], self.spectrum.vectors
        noise = self.resolution * values.max(initial=0.0)
        kept = (values > noise) | (self.shifts > WELL_CONDITIONED * noise)
        inverse = np.divide(1, values + self.shifts, out=np.zeros(kept.shape), where=kept)
        return self.backend.product(vectors, inverse * self.backend.product(vectors, rhs, transpose=True))


@dataclass(frozen=True, eq=False)
class Cholesky(Factorisation):
    factor: Array
    safe_shift: float

    def _invert(self, rhs: Float[np.ndarray, "side 1"]) -> Float[np.ndarray, "side 1"] | None:
        x = self.backend.cholesky_solve(self.factor, rhs)
        if not np.isfinite(x).all():
            return None
        # A smaller shift is as safe if the solution's Rayleigh quotient is that far above round-off.
        is_safe = self.shifts[0] > self.safe_shift or np.vdot(x, rhs) > self.safe_shift * np.vdot(x, x)
        return x if is_safe else None


@dataclass(frozen=True, eq=False)
class RefinedCholesky(Factorisation):
    """Of a kernel in single precision. Residuals come from products with A, which lose half as many digits."""

    factor: Array

    def solve(self, target: Target) -> Updates | None:
        x = self.backend.cholesky_solve(self.factor, target)
        update = self.features.pull_back(x)
        for _ in range(_REFINEMENTS):
            residual = target - self.features.predict(update) - self.shifts[0] * x
            step = self.backend.cholesky_solve(self.factor, residual)
            correction = self.features.pull_back(step)
            x, update = x + step, update + correction
            if np.linalg.norm(correction) <= _TOLERANCE * np.linalg.norm(update) < np.inf:
                return update
        return None
