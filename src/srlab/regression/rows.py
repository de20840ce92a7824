"""The rows of a regression: samples, merged where their features are equal, and centred by contrasts."""

import copy

import numpy as np
from jaxtyping import Float, Int, Real

from srlab.compute.devices import to_host
from srlab.regression.centring import from_contrasts, row_contrasts
from srlab.sampling.wavefunction import Wavefunction


class Rows:
    """With `merges`, samples of a single group that have the same features become one with their total weight.

    That leaves every solution unchanged, but the number of rows then changes from step to step, for which XLA would compile.
    """

    def __init__(
        self,
        psi: Wavefunction,
        inputs: Real[np.ndarray, "samples inputs"],
        n_groups: int,
        probabilities: Float[np.ndarray, " samples"] | None,
        merges: bool,
    ) -> None:
        self.n_groups, self.n_channels = n_groups, psi.n_channels
        self.mass = np.full(len(inputs), 1 / len(inputs)) if probabilities is None else probabilities
        self._row_of = np.arange(len(inputs))
        if n_groups == 1 and merges:
            first, self._row_of = _distinct(psi, inputs)
            inputs = inputs[first]
        self.inputs = inputs  # the distinct ones
        self._row_mass = np.bincount(self._row_of, self.mass)
        self.weights = self._row_mass[: len(inputs) // n_groups] * n_groups  # within a group

    def __len__(self) -> int:
        return (len(self.inputs) - self.n_groups) * self.n_channels

    def first_channel(self) -> "Rows":
        rows = copy.copy(self)
        rows.n_channels = 1
        return rows

    def centre(self, values: Float[np.ndarray, "samples channels m"]) -> Float[np.ndarray, "rows m"]:
        """Values per sample in the basis of the rows."""
        merged = np.zeros((len(self.inputs), *values.shape[1:]))
        np.add.at(merged, self._row_of, values * (self.mass / self._row_mass[self._row_of])[:, None, None])
        return self.contrasts(merged)

    def expand(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "samples channels m"]:
        """Vectors as centred values per sample, times sqrt(mass). It keeps their norms."""
        share = np.sqrt(self.mass) / self._row_mass[self._row_of]
        return self.from_contrasts(rows)[self._row_of] * share[:, None, None]

    def contrasts(self, values: Float[np.ndarray, "distinct channels m"]) -> Float[np.ndarray, "rows m"]:
        return row_contrasts(values, self.weights)

    def from_contrasts(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "distinct channels m"]:
        channels, m = self.n_channels, rows.shape[-1]
        grouped = rows.reshape(self.n_groups, len(self.weights) - 1, channels * m) / np.sqrt(self.n_groups)
        return from_contrasts(grouped, self.weights).reshape(len(self.inputs), channels, m)


def _distinct(
    psi: Wavefunction, inputs: Real[np.ndarray, "samples inputs"]
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " samples"]]:
    """The first sample of each set with equal features, and each sample's set."""
    if psi.enumeration is not None:
        keys = to_host(psi.enumeration.kin)[to_host(psi.enumeration.orbit(inputs))]
    else:
        keys = np.ascontiguousarray(inputs).view(f"V{inputs.shape[1] * inputs.itemsize}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
