"""Heisenberg models: nearest neighbours at coupling 1 and, on a rectangle, one more set of bonds.

A sign rule turns each spin about z, which leaves the spectrum as it is and takes the known phases out of psi.
"""

import math
from dataclasses import replace

import netket as nk
import numpy as np

from srlab.physics.lattice import Bond, Shape, diagonal_bonds, dimer_bonds, nearest_bonds
from srlab.physics.system import Angles, System

_UNITS = {"pauli": 1.0, "spin": 0.25}


def heisenberg(
    shape: Shape,
    lattice: str = "square",
    periodic: bool = True,
    units: str = "pauli",
    sector: str = "zero",
    sign_rule: str = "none",
) -> System:
    """A kagome lattice has three consecutive sites in each cell of `shape`."""
    if lattice in ("chain", "square"):
        system = _with_marshalls_sector(_on_rectangle(shape, periodic, [], 0.0, units, sector, sign_rule))
        return replace(system, hops=nearest_bonds(shape, periodic)) if lattice == "chain" else system
    graph = (nk.graph.Triangular if lattice == "triangular" else nk.graph.Kagome)(shape, pbc=periodic)
    x, y, place = np.asarray(graph.basis_coords).T
    sublattice = (x - y) % 3 if lattice == "triangular" else place
    angles = 2 * np.pi / 3 * sublattice if sign_rule == "120" else None
    edges = sorted({(min(edge), max(edge)) for edge in graph.edges()})
    system = _with_couplings(graph.n_nodes, dict.fromkeys(edges, 1.0), units, sector, angles)
    return replace(system, shape=shape, graph=graph, hops=edges, angles=angles)


def j1j2(
    shape: Shape,
    j2: float = 0.5,
    periodic: bool = True,
    units: str = "pauli",
    sector: str = "zero",
    graph: str = "regular",
    sign_rule: str = "none",
) -> System:
    """`legacy_nnn_open_x` is the paper's archived graph: no diagonal bond crosses the seam in x."""
    diagonals = diagonal_bonds(shape, (periodic and graph != "legacy_nnn_open_x", periodic))
    system = _on_rectangle(shape, periodic, diagonals, j2, units, sector, sign_rule)
    # Beyond Marshall's theorem, but no level is known to cross his on such a lattice before J2 = 0.5.
    keeps_sector = j2 <= 0 or (j2 <= 0.5 and min(shape) >= 4)
    return _with_marshalls_sector(system) if keeps_sector else system


def shastry_sutherland(
    shape: Shape, j_dimer: float = 0.8, periodic: bool = True, units: str = "pauli", sector: str = "zero"
) -> System:
    return _on_rectangle(shape, periodic, dimer_bonds(shape, periodic), j_dimer, units, sector, "none")


def _on_rectangle(
    shape: Shape, periodic: bool, extra: list[Bond], j: float, units: str, sector: str, sign_rule: str
) -> System:
    couplings = dict.fromkeys(nearest_bonds(shape, periodic), 1.0)
    for bond in extra:
        couplings[bond] = couplings.get(bond, 0.0) + j
    angles = _marshall(shape) if sign_rule == "marshall" else None
    system = replace(_with_couplings(math.prod(shape), couplings, units, sector, angles), shape=shape)
    return system if angles is None else replace(system, inversion_sign=1)


def _marshall(shape: Shape) -> Angles:
    return np.pi * np.indices(shape).sum(axis=0).ravel()


def _with_marshalls_sector(system: System) -> System:
    assert system.shape is not None
    is_bipartite = all(side % 2 == 0 for side in system.shape)
    return replace(system, ground_angles=_marshall(system.shape)) if is_bipartite else system


def _with_couplings(
    n: int, couplings: dict[Bond, float], units: str, sector: str, angles: Angles | None
) -> System:
    hilbert = nk.hilbert.Spin(0.5, n, total_sz=0 if sector == "zero" else None)
    turns = [0.0 if angles is None else angles[j] - angles[i] for i, j in couplings]
    phases = np.real_if_close(np.exp(1j * np.array(turns)), tol=1e-9)
    terms = [
        _UNITS[units] * c * _exchange(phase) for c, phase in zip(couplings.values(), phases, strict=True)
    ]
    sites = [list(bond) for bond in couplings]
    operator = nk.operator.LocalOperatorJax(hilbert, terms, sites, dtype=phases.dtype)
    return System(operator, frame=angles, inversion_sign=(-1) ** (n // 2), mean_energy=0.0)


def _exchange(phase: complex) -> np.ndarray:
    """sigma . sigma, with this phase on taking an up spin from the second site to the first."""
    return np.array([[1, 0, 0, 0], [0, -1, 2 * phase, 0], [0, 2 * np.conj(phase), -1, 0], [0, 0, 0, 1]])
