"""The Hubbard model, H = -t sum (c+ c + h.c.) + U sum n_up n_down, on a chain or a rectangle."""

import math

import netket as nk

from srlab.physics.lattice import Shape, nearest_bonds
from srlab.physics.system import System


def hubbard(
    shape: Shape, electrons: tuple[int, ...], u: float = 8.0, t: float = 1.0, periodic: bool = True
) -> System:
    """`electrons` is (up, down). A configuration lists the down orbitals first, as NetKet does."""
    n, edges, (up, down) = math.prod(shape), nearest_bonds(shape, periodic), electrons
    hilbert = nk.hilbert.SpinOrbitalFermions(n, s=1 / 2, n_fermions_per_spin=(down, up))
    operator = nk.operator.FermiHubbardJax(hilbert, nk.graph.Graph(edges, n_nodes=n), t=t, U=u)
    hops = [(i + first, j + first) for first in (0, n) for i, j in edges]
    return System(operator, shape, hops=hops, inversion_sign=(-1) ** up, mean_energy=u * up * down / n)
