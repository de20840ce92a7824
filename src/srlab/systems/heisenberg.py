"""Heisenberg models on a rectangle: nearest neighbours at coupling 1, and one more set of bonds."""

import math

import netket as nk

from srlab.systems.lattice import Bond, Shape, diagonal_bonds, dimer_bonds, nearest_bonds
from srlab.systems.system import System

_UNITS = {"pauli": 1.0, "spin": 0.25}


def j1j2(
    shape: Shape,
    j2: float = 0.5,
    periodic: bool = True,
    units: str = "pauli",
    sector: str = "zero",
    graph: str = "regular",
) -> System:
    """`legacy_nnn_open_x` is the paper's archived graph: no diagonal bond crosses the seam in x."""
    diagonals = diagonal_bonds(shape, (periodic and graph != "legacy_nnn_open_x", periodic))
    return _heisenberg(shape, periodic, diagonals, j2, units, sector)


def shastry_sutherland(
    shape: Shape, j_dimer: float = 0.8, periodic: bool = True, units: str = "pauli", sector: str = "zero"
) -> System:
    return _heisenberg(shape, periodic, dimer_bonds(shape, periodic), j_dimer, units, sector)


def _heisenberg(shape: Shape, periodic: bool, extra: list[Bond], j: float, units: str, sector: str) -> System:
    n = math.prod(shape)
    hilbert = nk.hilbert.Spin(0.5, n, total_sz=0 if sector == "zero" else None)
    couplings = dict.fromkeys(nearest_bonds(shape, periodic), 1.0)
    for bond in extra:
        couplings[bond] = couplings.get(bond, 0.0) + j
    exchange = [[1, 0, 0, 0], [0, -1, 2, 0], [0, 2, -1, 0], [0, 0, 0, 1]]  # sigma . sigma, no sign rule
    terms = [[[_UNITS[units] * c * x for x in row] for row in exchange] for c in couplings.values()]
    sites = [list(bond) for bond in couplings]
    return System(nk.operator.LocalOperatorJax(hilbert, terms, sites, dtype=float), shape)
