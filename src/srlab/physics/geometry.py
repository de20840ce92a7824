"""Where a system's sites are, and the momenta that its lattice allows."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Complex, Float, Int

from srlab.physics.system import System


@dataclass(frozen=True)
class Geometry:
    shape: tuple[int, ...]  # in cells
    basis: Float[np.ndarray, "axes axes"]  # a cell's sides, as rows
    cells: Int[np.ndarray, "sites axes+1"]  # each site's cell, and its place in that
    positions: Float[np.ndarray, "sites axes"]

    @property
    def has_basis(self) -> bool:
        return bool(self.cells[:, -1].any())

    @property
    def site_labels(self) -> list[str]:
        return [_label(cell if self.has_basis else cell[:-1]) for cell in self.cells]

    def waves(self) -> dict[str, Complex[np.ndarray, " sites"]]:
        """exp(i q r), by q in units of 2 pi / L. With several sites in a cell it matters that q is in the first zone."""
        reciprocal, found = 2 * np.pi * np.linalg.inv(self.basis).T, {}
        zones = np.array(list(product((0, -1), repeat=len(self.shape))))
        for k in np.ndindex(self.shape):
            images = (np.divide(k, self.shape) + zones) @ reciprocal
            q = images[np.linalg.norm(images, axis=1).round(9).argmin()]
            found[_label(k)] = np.exp(1j * self.positions @ q)
        return found

    def shifted(self, by: Int[np.ndarray, " axes"]) -> Int[np.ndarray, " sites"]:
        """The site so many cells on from each, round the boundary."""
        return self._sites_at(np.c_[(self.cells[:, :-1] + by) % self.shape, self.cells[:, -1]])

    def transposed(self) -> Int[np.ndarray, " sites"] | None:
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            return None
        return self._sites_at(self.cells[:, [1, 0, 2]])

    def _sites_at(self, cells: Int[np.ndarray, "sites axes+1"]) -> Int[np.ndarray, " sites"]:
        sites = {tuple(cell): site for site, cell in enumerate(self.cells.tolist())}
        return np.array([sites[tuple(cell)] for cell in cells.tolist()])


def geometry_of(system: System) -> Geometry | None:
    """None for a user's operator that came without a lattice."""
    if (shape := system.shape) is None:
        return None
    if (graph := system.graph) is not None:
        return Geometry(shape, *map(np.asarray, (graph.basis_vectors, graph.basis_coords, graph.positions)))
    cells = np.indices(shape).reshape(len(shape), -1).T
    return Geometry(shape, np.eye(len(shape)), np.c_[cells, np.zeros(len(cells), int)], cells.astype(float))


def _label(numbers: object) -> str:
    return ",".join(map(str, np.asarray(numbers).tolist()))
