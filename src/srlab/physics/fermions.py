"""Fermions on a chain or a rectangle: the Hubbard model, and spinless ones that repel their neighbours."""

import math

import netket as nk

from srlab.physics.lattice import Shape, nearest_bonds, next_nearest_bonds
from srlab.physics.system import System


def hubbard(
    shape: Shape,
    electrons: tuple[int, ...],
    u: float = 8.0,
    t: float = 1.0,
    periodic: bool = True,
    t_prime: float = 0.0,
) -> System:
    """H = -t sum (c+ c + h.c.) + U sum n_up n_down, and -t' between next-nearest neighbours.

    `electrons` is (up, down). A configuration lists the down orbitals first, as NetKet does.
    """
    n, edges, (up, down) = math.prod(shape), nearest_bonds(shape, periodic), electrons
    hilbert = nk.hilbert.SpinOrbitalFermions(n, s=1 / 2, n_fermions_per_spin=(down, up))
    hoppings = dict.fromkeys(edges, t)
    for bond in next_nearest_bonds(shape, (periodic,) * len(shape)) if t_prime else ():
        hoppings[bond] = hoppings.get(bond, 0.0) + t_prime
    graph = nk.graph.Graph(list(hoppings), n_nodes=n)
    operator = nk.operator.FermiHubbardJax(hilbert, graph, t=list(hoppings.values()) if t_prime else t, U=u)
    hops = [(i + first, j + first) for first in (0, n) for i, j in edges]
    return System(
        operator,
        shape,
        periodic=periodic,
        hops=hops,
        inversion_sign=(-1) ** up,
        mean_energy=u * up * down / n,
    )


def tv(shape: Shape, fermions: int, v: float = 1.0, t: float = 1.0, periodic: bool = True) -> System:
    """H = sum over bonds of -t (c+ c + h.c.) + V n n."""
    n, edges = math.prod(shape), nearest_bonds(shape, periodic)
    hilbert = nk.hilbert.SpinOrbitalFermions(n, n_fermions=fermions)
    terms = [term for i, j in edges for term in (f"{i}^ {j}", f"{j}^ {i}", f"{i}^ {i} {j}^ {j}")]
    operator = nk.operator.FermionOperator2ndJax(hilbert, terms, [-t, -t, v] * len(edges), dtype=float)
    mean = v * len(edges) * fermions * (fermions - 1) / (n * (n - 1))
    return System(operator, shape, periodic=periodic, hops=edges, mean_energy=mean)
