"""Which particles a space has to pair, and how a symmetry acts on their pair amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import netket as nk
import numpy as np
from jaxtyping import Bool, Complex, Float, Int, Real

from srlab.physics.symmetries import Symmetry

SPINS, ELECTRONS, SPINLESS = range(3)
NEEDS = "spins 1/2 with a fixed total Sz, or fermions with a fixed number of each spin"


class Amplitudes(NamedTuple):
    """Of each determinant, or of each image of each: NumPy's arrays or JAX's."""

    pairs: Float[Any, "*terms places places"]
    couplings: Float[Any, "*terms width width"]  # symmetric with no diagonal; it may have no columns
    weights: Float[Any, "*terms width hidden"]


@dataclass(frozen=True)
class Pairing:
    """One species gives the matrix its rows, and the other its columns. Spinless fermions give both.

    A particle without a partner pairs with a spare place, which is no site and is always filled.
    """

    kind: int
    n_sites: int
    counts: tuple[int, int]

    @classmethod
    def of(cls, hilbert: nk.hilbert.AbstractHilbert) -> "Pairing | None":
        """None unless the space has what it `NEEDS`."""
        constraints, constraint = nk.hilbert.constraint, getattr(hilbert, "constraint", None)
        if isinstance(hilbert, nk.hilbert.Spin) and hilbert.local_size == 2:
            if type(constraint) is not constraints.SumConstraint:
                return None
            up = int(hilbert.size + hilbert.constraint.sum_value) // 2
            return cls(SPINS, hilbert.size, (up, hilbert.size - up)) if 0 < up < hilbert.size else None
        is_counted = type(constraint) in (constraints.SumConstraint, constraints.SumOnPartitionConstraint)
        if not (isinstance(hilbert, nk.hilbert.SpinOrbitalFermions) and is_counted):
            return None
        counts = hilbert.n_fermions_per_spin
        if len(counts) > 2 or None in counts or not any(counts):
            return None
        return cls(ELECTRONS if len(counts) == 2 else SPINLESS, hilbert.n_orbitals, (counts[0], counts[-1]))

    @property
    def side(self) -> int:
        """Of the matrix."""
        return max(self.counts) + (self.counts[0] % 2 if self.kind == SPINLESS else 0)

    @property
    def n_places(self) -> int:
        return self.n_sites + self.side - min(self.counts)

    @property
    def width(self) -> int:
        """Of a configuration."""
        return self.n_sites * (2 if self.kind == ELECTRONS else 1)

    def species(self, x: Any) -> tuple[Any, Any]:
        """Which sites have a row, and which a column."""
        if self.kind == ELECTRONS:
            return x[..., : self.n_sites] > 0, x[..., self.n_sites :] > 0
        return x > 0, x <= 0 if self.kind == SPINS else x > 0

    def random_states(self, n: int) -> Int[np.ndarray, "n width"]:
        """Always the same ones."""
        rng, sites = np.random.default_rng(0), np.tile(np.arange(self.n_sites), (n, 1))
        halves = [rng.permuted(sites, axis=1) < count for count in self.counts[: self.width // self.n_sites]]
        return self.configurations(np.hstack(halves))

    def configurations(self, is_filled: Bool[np.ndarray, "*n width"]) -> Int[np.ndarray, "*n width"]:
        return np.where(is_filled, np.int8(1), np.int8(-1 if self.kind == SPINS else 0))

    def holds(self, x: Real[np.ndarray, "n width"]) -> Bool[np.ndarray, " n"]:
        return (self.counts == np.sum(self.species(x), axis=-1).T).all(axis=1)

    def places(self, symmetry: Symmetry) -> Int[np.ndarray, " places"]:
        """Where each is in the image."""
        sites = np.argsort(symmetry.permutation)[: self.n_sites] % self.n_sites
        return np.r_[sites, self.n_sites : self.n_places]

    def swaps(self, symmetry: Symmetry) -> bool:
        """Whether the image's rows are the columns."""
        return symmetry.flips or symmetry.permutation[0] >= self.n_sites

    def character(self, symmetry: Symmetry) -> complex:
        """The factor on the image's determinant. It includes the sign of putting the spins' fermions back in order."""
        order = np.array(symmetry.permutation)
        crossings = np.triu(order[:, None] > order).sum() if self.kind == SPINS else 0
        return np.exp(1j * symmetry.phase) * (-1) ** (crossings + self.swaps(symmetry) * self.side)

    def characters(self, symmetries: Sequence[Symmetry]) -> Complex[np.ndarray, " images"]:
        """Real where they can be."""
        return np.real_if_close([self.character(each) for each in symmetries], tol=1e-9)

    def images(self, own: Amplitudes, symmetries: Sequence[Symmetry]) -> Amplitudes:
        """With axes (determinants, images). On a configuration they give what `own` gives on its images."""
        places = np.array([self.places(each) for each in symmetries])
        swaps = np.array([self.swaps(each) for each in symmetries])[:, None, None]
        rows, columns = places[:, :, None], places[:, None, :]
        entries = np.argsort([each.permutation for each in symmetries])
        signs = np.array([-1 if each.flips else 1 for each in symmetries], np.int8)[:, None, None]
        coupled = entries[:, None, : own.couplings.shape[-1]]
        xp = own.pairs.__array_namespace__()
        rows, columns = xp.where(swaps, columns, rows), xp.where(swaps, rows, columns)
        return Amplitudes(
            own.pairs[:, rows, columns],
            own.couplings[:, entries[:, :, None], coupled],
            own.weights[:, entries] * signs,
        )
