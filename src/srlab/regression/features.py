"""The centred, weighted feature matrix A of a set of samples, so that S = A^T A."""

import numpy as np
from jaxtyping import Float, Real

from srlab.compute.devices import Array
from srlab.compute.timing import Stopwatch
from srlab.regression.amplitude_only import AmplitudeOnly, amplitude_of, lacks_phase
from srlab.regression.backends import Backend
from srlab.regression.factored import Factored
from srlab.regression.jacobian import Jacobian
from srlab.regression.layers import factored_layers, footprint
from srlab.regression.rows import Rows
from srlab.sampling.wavefunction import Wavefunction


class Features:
    """A is a plain Jacobian, or has its dense layers in factors where that is cheaper."""

    def __init__(
        self,
        psi: Wavefunction,
        inputs: Real[np.ndarray, "samples inputs"],
        n_groups: int,
        backend: Backend,
        budget: int,
        stopwatch: Stopwatch,
        *,
        probabilities: Float[np.ndarray, " samples"] | None = None,
        diagonalises: bool = True,
    ) -> None:
        self.psi, self.n_groups, self.backend, self.stopwatch = psi, n_groups, backend, stopwatch
        self.probabilities = probabilities
        rows = Rows(psi, inputs, n_groups, probabilities, backend.merges_rows)
        self.n_rows, self.mass, self.centre, self.expand = len(rows), rows.mass, rows.centre, rows.expand
        self.footprint = footprint(psi, self.n_rows, budget, diagonalises, backend.mesh)
        self.matrix: Jacobian | Factored | AmplitudeOnly = (
            AmplitudeOnly(self._matrix(amplitude_of(psi), rows.first_channel()))
            if backend.mesh is None and lacks_phase(psi)
            else self._matrix(psi, rows)
        )

    def _matrix(self, psi: Wavefunction, rows: Rows) -> Jacobian | Factored:
        if not self.footprint.factored_columns:
            return Jacobian(psi, rows, self.backend, self.footprint.n_blocks, self.stopwatch)
        layers = factored_layers(self.psi, self.n_rows)
        return Factored(psi, layers, rows, self.backend, self.footprint, self.stopwatch)

    @property
    def is_single(self) -> bool:
        return self.matrix.is_single

    def suit(self, shift: float) -> None:
        """Choose A's precision for a solve at `shift`. Zero asks for double."""
        self.matrix.suit(shift)

    def hold(self) -> None:
        """Keep A for later products, if the budget allows."""
        self.matrix.hold()

    def release(self) -> None:
        self.matrix.release()

    @property
    def held_bytes(self) -> int:
        return self.footprint.held if self.matrix.is_held else 0

    def kernel(self) -> Float[Array, "rows rows"]:
        """A A^T."""
        return self.matrix.kernel()

    def gram(self) -> Float[Array, "padded padded"]:
        """A^T A. A backend's padding adds rows and columns of zeros."""
        return self.matrix.gram()

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        """A applied to updates."""
        return self.matrix.predict(updates)

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        """A^T applied to vectors."""
        return self.matrix.pull_back(rows)
