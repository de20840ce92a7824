"""Heisenberg models: nearest neighbours at coupling 1 and, on a chain or a rectangle, one more set of bonds.

A sign rule turns each spin about z, which leaves the spectrum as it is and takes the known phases out of psi.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import netket as nk
import numpy as np

from srlab.physics.lattice import Bond, Shape, dimer_bonds, nearest_bonds, next_nearest_bonds, side_group
from srlab.physics.system import Angles, System

_UNITS = {"pauli": 1.0, "spin": 0.25}


@dataclass(frozen=True)
class _Spins:
    """What every model takes. `sector` is "zero", "full" or the total Sz."""

    units: str = "pauli"
    sector: str | float = "zero"
    anisotropy: float = 1.0  # a factor on each ZZ term
    field_z: float = 0.0


def heisenberg(
    shape: Shape, lattice: str = "square", periodic: bool = True, sign_rule: str = "none", **keys: Any
) -> System:
    """A kagome lattice has three consecutive sites in each cell of `shape`."""
    spins = _Spins(**keys)
    if lattice in ("chain", "square"):
        return _with_marshalls_sector(_on_rectangle(shape, periodic, [], 0.0, sign_rule, spins), spins)

    graph = (nk.graph.Triangular if lattice == "triangular" else nk.graph.Kagome)(shape, pbc=periodic)
    x, y, place = np.asarray(graph.basis_coords).T
    sublattice = (x - y) % 3 if lattice == "triangular" else place
    angles = 2 * np.pi / 3 * sublattice if sign_rule == "120" else None
    edges = sorted({(min(edge), max(edge)) for edge in graph.edges()})
    system = _with_couplings(graph.n_nodes, dict.fromkeys(edges, 1.0), angles, spins)
    return replace(system, shape=shape, periodic=periodic, graph=graph, hops=edges, angles=angles)


def j1j2(
    shape: Shape,
    j2: float = 0.5,
    periodic: bool = True,
    graph: str = "regular",
    sign_rule: str = "none",
    **keys: Any,
) -> System:
    """`legacy_nnn_open_x` is the paper's archived graph: no diagonal bond crosses the seam in x."""
    spins, wraps = _Spins(**keys), (periodic and graph != "legacy_nnn_open_x", periodic)
    system = _on_rectangle(
        shape, periodic, next_nearest_bonds(shape, wraps[: len(shape)]), j2, sign_rule, spins
    )
    # Beyond Marshall's theorem, but no level is known to cross his singlet on such a lattice before J2 = 0.5.
    is_singlet = spins.sector in ("zero", "full") and spins.anisotropy == 1
    keeps_sector = j2 <= 0 or (j2 <= 0.5 and min(shape) >= 4 and is_singlet)
    return _with_marshalls_sector(system, spins) if keeps_sector else system


def shastry_sutherland(shape: Shape, j_dimer: float = 0.8, periodic: bool = True, **keys: Any) -> System:
    return _on_rectangle(shape, periodic, dimer_bonds(shape, periodic), j_dimer, "none", _Spins(**keys))


def _on_rectangle(
    shape: Shape, periodic: bool, extra: list[Bond], j: float, sign_rule: str, spins: _Spins
) -> System:
    couplings = dict.fromkeys(nearest_bonds(shape, periodic), 1.0)
    for bond in extra:
        couplings[bond] = couplings.get(bond, 0.0) + j
    angles = _marshall(shape) if sign_rule == "marshall" else None
    system = _with_couplings(math.prod(shape), couplings, angles, spins)
    group, hops = side_group(shape, (periodic,) * len(shape)), list(couplings) if len(shape) == 1 else None
    system = replace(system, shape=shape, group=group, periodic=periodic, hops=hops)
    return system if angles is None else replace(system, inversion_sign=1)


def _marshall(shape: Shape) -> Angles:
    return np.pi * np.indices(shape).sum(axis=0).ravel()


def _with_marshalls_sector(system: System, spins: _Spins) -> System:
    """His signs give the sector only with the number of up spins."""
    assert system.shape is not None
    is_bipartite = all(side % 2 == 0 for side in system.shape)
    is_counted = spins.sector != "full" or (spins.anisotropy > -1 and not spins.field_z)
    return replace(system, ground_angles=_marshall(system.shape)) if is_bipartite and is_counted else system


def _with_couplings(n: int, couplings: dict[Bond, float], angles: Angles | None, spins: _Spins) -> System:
    total_sz = {"zero": 0, "full": None}[spins.sector] if isinstance(spins.sector, str) else spins.sector
    hilbert, unit = nk.hilbert.Spin(0.5, n, total_sz=total_sz), _UNITS[spins.units]
    turns = [0.0 if angles is None else angles[j] - angles[i] for i, j in couplings]
    phases = np.real_if_close(np.exp(1j * np.array(turns)), tol=1e-9)
    terms = [
        unit * c * _exchange(phase, spins.anisotropy)
        for c, phase in zip(couplings.values(), phases, strict=True)
    ]
    sites = [list(bond) for bond in couplings]
    if spins.field_z:
        terms += [-spins.field_z * unit**0.5 * np.diag(hilbert.local_states)] * n
        sites += [[site] for site in range(n)]
    operator = nk.operator.LocalOperatorJax(hilbert, terms, sites, dtype=phases.dtype)
    return System(operator, frame=angles, inversion_sign=(-1) ** (n // 2), mean_energy=0.0)


def _exchange(phase: complex, z: float) -> np.ndarray:
    """XX + YY + z ZZ, with this phase on taking an up spin from the second site to the first."""
    return np.array([[z, 0, 0, 0], [0, -z, 2 * phase, 0], [0, 2 * np.conj(phase), -z, 0], [0, 0, 0, z]])
