"""Fermions on a chain or a rectangle: the Hubbard model, and spinless ones that repel their neighbours."""

import math
from itertools import product

import netket as nk
import numpy as np

from srlab.physics.lattice import Bond, Shape, bonds, nearest_bonds, next_nearest_bonds, side_group
from srlab.physics.system import System


def hubbard(
    shape: Shape,
    electrons: tuple[int, ...],
    u: float = 8.0,
    t: float = 1.0,
    periodic: bool = True,
    t_prime: float = 0.0,
    v: float = 0.0,
    v_prime: float = 0.0,
    last_side: str = "same",
) -> System:
    """H = -t sum (c+ c + h.c.) + U sum n_up n_down + V sum n n, and t' and V' between next-nearest neighbours.

    `electrons` is (up, down). A configuration lists the down orbitals first, as NetKet does.
    """
    n, (up, down), axes = math.prod(shape), electrons, np.eye(len(shape), dtype=int)
    wraps = (*[periodic] * (len(shape) - 1), periodic and last_side != "open")
    edges, further = bonds(shape, map(tuple, axes), wraps), next_nearest_bonds(shape, wraps)
    hilbert = nk.hilbert.SpinOrbitalFermions(n, s=1 / 2, n_fermions_per_spin=(down, up))
    hoppings, repulsions = _by_bond(edges, t, further, t_prime), _by_bond(edges, v, further, v_prime)
    if last_side == "antiperiodic":
        for i, j in hoppings:
            hoppings[i, j] *= -1 if 2 * abs(i % shape[-1] - j % shape[-1]) > shape[-1] else 1
    if v or v_prime:
        operator = _extended(hilbert, hoppings, u, repulsions)
    else:
        graph, is_uniform = (
            nk.graph.Graph(list(hoppings), n_nodes=n),
            set(hoppings.values()) == {t} and not t_prime,
        )
        operator = nk.operator.FermiHubbardJax(
            hilbert, graph, t=t if is_uniform else list(hoppings.values()), U=u
        )
    pairs = (up * (up - 1) + down * (down - 1)) / (n * (n - 1)) + 2 * up * down / n**2  # on two sites
    return System(
        operator,
        shape,
        group=side_group(shape, (*wraps[:-1], periodic and last_side == "same")),
        periodic=periodic and last_side == "same",
        hops=[(i + first, j + first) for first in (0, n) for i, j in edges],
        inversion_sign=(-1) ** up,
        mean_energy=u * up * down / n + pairs * sum(repulsions.values()),
    )


def _by_bond(
    nearest: list[Bond], value: float, further: list[Bond], further_value: float
) -> dict[Bond, float]:
    found = dict.fromkeys(nearest, value)
    for bond in further if further_value else ():
        found[bond] = found.get(bond, 0.0) + further_value
    return found


def _extended(
    hilbert: nk.hilbert.SpinOrbitalFermions,
    hoppings: dict[Bond, float],
    u: float,
    repulsions: dict[Bond, float],
) -> nk.operator.FermionOperator2ndJax:
    n = hilbert.n_orbitals
    terms = {f"{i}^ {i} {i + n}^ {i + n}": u for i in range(n)}
    for spin in (0, n):
        terms |= {
            f"{a + spin}^ {b + spin}": -t for bond, t in hoppings.items() for a, b in (bond, bond[::-1])
        }
    for ((i, j), v), a, b in product(repulsions.items(), (0, n), (0, n)):
        terms[f"{i + a}^ {i + a} {j + b}^ {j + b}"] = v
    return nk.operator.FermionOperator2ndJax(hilbert, list(terms), list(terms.values()), dtype=float)


def tv(shape: Shape, fermions: int, v: float = 1.0, t: float = 1.0, periodic: bool = True) -> System:
    """H = sum over bonds of -t (c+ c + h.c.) + V n n."""
    n, edges = math.prod(shape), nearest_bonds(shape, periodic)
    hilbert = nk.hilbert.SpinOrbitalFermions(n, n_fermions=fermions)
    terms = [term for i, j in edges for term in (f"{i}^ {j}", f"{j}^ {i}", f"{i}^ {i} {j}^ {j}")]
    operator = nk.operator.FermionOperator2ndJax(hilbert, terms, [-t, -t, v] * len(edges), dtype=float)
    mean = v * len(edges) * fermions * (fermions - 1) / (n * (n - 1))
    group = side_group(shape, (periodic,) * len(shape))
    return System(operator, shape, group=group, periodic=periodic, hops=edges, mean_energy=mean)
