"""The centred, weighted feature matrix A of a set of samples, so that S = A^T A."""

import numpy as np
from jaxtyping import Float, Int, Real

from srlab.devices import Array, to_host
from srlab.memory import Footprint
from srlab.regression import derivatives
from srlab.regression.backends import Backend, Centring, Units
from srlab.regression.centring import contrasts, from_contrasts
from srlab.sampling.wavefunction import Wavefunction
from srlab.timing import Stopwatch


class Features:
    """A is held whole if the budget allows. Otherwise every operation streams over the samples.

    Samples of a single group that have the same features become one row with their total weight,
    which leaves every solution unchanged.
    """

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
        self.mass = np.full(len(inputs), 1 / len(inputs)) if probabilities is None else probabilities
        self._row_of = np.arange(len(inputs))
        if n_groups == 1 and backend.merges_rows:
            first, self._row_of = _distinct(psi, inputs)
            inputs = inputs[first]
        self._inputs = inputs
        self._row_mass = np.bincount(self._row_of, self.mass)
        self._weights = self._row_mass[: len(inputs) // n_groups] * n_groups  # within a group
        self.n_rows = (len(inputs) - n_groups) * psi.n_channels
        self.footprint = Footprint(self.n_rows, psi.n_parameters, budget, diagonalises, backend.mesh)
        self._held: Array | None = None

    def centre(self, values: Float[np.ndarray, "samples channels m"]) -> Float[np.ndarray, "rows m"]:
        """Values per sample in the basis of A's rows."""
        merged = np.zeros((len(self._inputs), *values.shape[1:]))
        np.add.at(merged, self._row_of, values * (self.mass / self._row_mass[self._row_of])[:, None, None])
        return self._contrasts(merged)

    def expand(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "samples channels m"]:
        """Vectors as centred values per sample, times sqrt(mass). It keeps their norms."""
        share = np.sqrt(self.mass) / self._row_mass[self._row_of]
        return self._from_contrasts(rows)[self._row_of] * share[:, None, None]

    def hold(self) -> None:
        if self._held is None and self.footprint.n_blocks == 1 and self.n_rows:
            self._held = self._columns(0, self.backend.padded(self.psi.n_parameters))

    def release(self) -> None:
        self._held = None

    @property
    def held_bytes(self) -> int:
        return 0 if self._held is None else self.footprint.jacobian

    def kernel(self) -> Float[Array, "rows rows"]:
        """A A^T, summed over blocks of parameters."""
        self.hold()
        n = self.psi.n_parameters
        width, total = self.backend.padded(-(-n // self.footprint.n_blocks)), None
        for column in range(0, n, width):
            with self.stopwatch("kernel"):
                block = self._columns(column, width) if self._held is None else self._held
                total = self.backend.add_gram(total, block, of_rows=True)
                del block  # before the next one is allocated
        assert total is not None
        return total

    def gram(self) -> Float[Array, "padded padded"]:
        """A^T A, summed over blocks of samples. A backend's padding adds rows and columns of zeros."""
        self.hold()
        with self.stopwatch("kernel"):
            if self._held is not None:
                return self.backend.add_gram(None, self._held, of_rows=False)
            units, width = self._units(), self.backend.padded(self.psi.n_parameters)
            scale, offset = np.full(len(units), self.n_groups**-0.5), np.zeros(1)
            if self.n_groups == 1:
                means = self._weights[:, None, None] * np.eye(self.psi.n_channels)
                offset = _widen(derivatives.pull_back(self.psi, self._inputs, means), width).ravel()
                scale = np.sqrt(self._weights)
            total = None
            for part in np.array_split(np.arange(len(units)), min(len(units), self.footprint.n_blocks)):
                with self.stopwatch("jacobian"):
                    centring = Centring(offset=offset, scale=scale[part, None, None])
                    block = self.backend.matrix(self.psi, units[part], 0, width, centring)
                total = self.backend.add_gram(total, block, of_rows=False)
                del block
            assert total is not None
            return total

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        """A applied to updates."""
        if self._held is None:
            return self._contrasts(derivatives.predictions(self.psi, self._inputs, updates))
        return self.backend.product(self._held, _widen(updates, self._held.shape[1]).T)

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        """A^T applied to vectors."""
        if self._held is None:
            return derivatives.pull_back(self.psi, self._inputs, self._from_contrasts(rows))
        return self.backend.product(self._held, rows, transpose=True)[: self.psi.n_parameters].T

    def _units(self) -> Units:
        """What must stay together on a device: a field's samples, or single samples."""
        n_units = self.n_groups if self.n_groups > 1 else len(self._inputs)
        return self._inputs.reshape(n_units, -1, self._inputs.shape[-1])

    def _columns(self, column: int, width: int) -> Float[Array, "rows width"]:
        centring = Centring(self._weights) if self.n_groups == 1 else Centring(scale=self.n_groups**-0.5)
        with self.stopwatch("jacobian"):
            return self.backend.matrix(self.psi, self._units(), column, width, centring)

    def _contrasts(self, values: Float[np.ndarray, "distinct channels m"]) -> Float[np.ndarray, "rows m"]:
        grouped = values.reshape(self.n_groups, len(self._weights), -1)
        return contrasts(grouped, self._weights).reshape(self.n_rows, values.shape[-1]) / np.sqrt(
            self.n_groups
        )

    def _from_contrasts(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "distinct channels m"]:
        channels, m = self.psi.n_channels, rows.shape[-1]
        grouped = rows.reshape(self.n_groups, len(self._weights) - 1, channels * m) / np.sqrt(self.n_groups)
        return from_contrasts(grouped, self._weights).reshape(len(self._inputs), channels, m)


def _widen(vectors: Float[np.ndarray, "m P"], width: int) -> Float[np.ndarray, "m width"]:
    return np.pad(vectors, ((0, 0), (0, width - vectors.shape[1])))


def _distinct(
    psi: Wavefunction, inputs: Real[np.ndarray, "samples inputs"]
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " samples"]]:
    """The first sample of each set with equal features, and each sample's set."""
    if psi.enumeration is not None:
        keys = to_host(psi.enumeration.orbit(inputs))
    else:
        keys = np.ascontiguousarray(inputs).view(f"V{inputs.shape[1] * inputs.itemsize}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
