"""Which amplitudes share a parameter: the two sides of a diagonal, and under a period those a whole cell apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Int

from srlab.physics.geometry import Geometry
from srlab.physics.pairs.pairing import SPINLESS, SPINS, Pairing
from srlab.physics.symmetries import Symmetry


@dataclass(frozen=True, eq=False)
class Tie:
    """Each entry of an array is one of `size` parameters, times a sign or zero."""

    index: Int[np.ndarray, "*entries"]
    signs: Int[np.ndarray, "*entries"]

    @property
    def size(self) -> int:
        return int(self.index.max(initial=-1)) + 1

    def spread(self, parameters: Any) -> Any:
        return parameters[..., self.index] * self.signs

    def fitted(self, array: np.ndarray) -> np.ndarray:
        """The parameters that come nearest."""
        sums = np.zeros(self.size, array.dtype)
        np.add.at(sums, self.index, self.signs * array)
        return sums / np.bincount(self.index.ravel(), abs(self.signs).ravel())

    def imposed(self, array: np.ndarray) -> np.ndarray:
        return self.spread(self.fitted(array))


@dataclass(frozen=True)
class Ties:
    """Under some translations, each of which gives every site a sign as well as a new place."""

    pairing: Pairing
    shifts: tuple[tuple[int, ...], ...]
    signs: tuple[tuple[int, ...], ...]

    @classmethod
    def free(cls, pairing: Pairing) -> "Ties":
        return cls(pairing, (tuple(range(pairing.n_places)),), ((1,) * pairing.n_places,))

    @classmethod
    def periodic(cls, pairing: Pairing, lattice: Geometry, period: int) -> "Ties":
        """The spins' fermions change sign around the last axis, which keeps their momenta off the nodes of a gap."""
        steps = [np.array(step) for step in product(*(range(0, side, period) for side in lattice.shape))]
        wraps = [
            (lattice.cells[:, -2] + step[-1] >= lattice.shape[-1]) & (pairing.kind == SPINS) for step in steps
        ]
        shifts = tuple(tuple(lattice.shifted(step).tolist()) for step in steps)
        return cls(pairing, shifts, tuple(tuple((1 - 2 * each).tolist()) for each in wraps))

    @cached_property
    def on_entries(self) -> Int[np.ndarray, "shifts width"]:
        """Of a configuration."""
        n, sites = self.pairing.n_sites, np.array(self.shifts)
        return np.hstack([sites[:, :n] + first for first in range(0, self.pairing.width, n)])

    @cached_property
    def sites(self) -> Tie:
        lowest = np.min(self.shifts, axis=0)[: self.pairing.n_sites]
        return Tie(np.unique(lowest, return_inverse=True)[1], np.ones_like(lowest))

    @cached_property
    def pairs(self) -> Tie:
        return _of_matrix(
            np.array(self.shifts), np.array(self.signs), -1 if self.pairing.kind == SPINLESS else 0
        )

    @cached_property
    def bonds(self) -> Tie:
        n = self.pairing.n_sites
        return _of_matrix(np.array(self.shifts)[:, :n], np.array(self.signs)[:, :n], 0)

    @cached_property
    def couplings(self) -> Tie:
        return _of_matrix(self.on_entries, np.ones_like(self.on_entries), 1)

    def cosets(self, group: Sequence[Symmetry]) -> Int[np.ndarray, " elements"]:
        """For each element, the first whose image differs from its own by one of the shifts."""
        first: dict[tuple[bytes, bool], int] = {}
        keys = (
            (min(row.tobytes() for row in np.array(each.permutation)[self.on_entries]), each.flips)
            for each in group
        )
        return np.array([first.setdefault(key, i) for i, key in enumerate(keys)])

    def weights(self, hidden: int) -> Tie:
        """Each hidden unit has a copy for each shift."""
        index = (self.on_entries.T[:, :, None] * hidden + np.arange(hidden)).reshape(self.pairing.width, -1)
        return Tie(index, np.ones(index.shape, np.int8))


def _of_matrix(shifts: np.ndarray, signs: np.ndarray, transposed: int) -> Tie:
    """Unless `transposed` is 0, the transpose is that times the matrix, which has no diagonal."""
    n = shifts.shape[1]
    codes, factors = shifts[:, :, None] * n + shifts[:, None], signs[:, :, None] * signs[:, None]
    if transposed:
        codes, factors = np.r_[codes, codes.mT], np.r_[factors, transposed * factors]
    lowest = codes.min(axis=0)
    found = np.sign((factors * (codes == lowest)).sum(axis=0))  # an entry that is its own negative vanishes
    found *= 1 - abs(transposed) * np.eye(n, dtype=int)
    kept = np.unique(lowest[found != 0])
    return Tie(np.searchsorted(kept, lowest) * (found != 0), found.astype(np.int8))
