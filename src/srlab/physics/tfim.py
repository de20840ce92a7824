"""The transverse-field Ising model, H = -J sum ZZ - h sum X, in Pauli units."""

import math
from dataclasses import replace

import netket as nk
import numpy as np

from srlab.physics.lattice import Shape, nearest_bonds, side_group
from srlab.physics.system import PerField, System


def tfim(shape: Shape, field: float | tuple[float, float], periodic: bool = True, j: float = 1.0) -> System:
    n = math.prod(shape)
    hilbert = nk.hilbert.Spin(0.5, n)
    graph = nk.graph.Graph(nearest_bonds(shape, periodic), n_nodes=n)
    ring = periodic and n > 2
    # An odd antiferromagnetic ring is frustrated.
    solvable = len(shape) == 1 and not (ring and j < 0 and n % 2)

    def ising(h: float, j: float) -> nk.operator.IsingJax:
        return nk.operator.IsingJax(hilbert, graph, h=h, J=-j, dtype=float)

    def closed_form(fields: PerField) -> PerField:
        return free_fermion_energies(n, fields if isinstance(field, tuple) else np.array([field]), ring, j)

    system = System(
        ising(0.0 if isinstance(field, tuple) else field, j),
        shape,
        group=side_group(shape, (periodic,) * len(shape)),
        periodic=periodic,
        closed_form=closed_form if solvable else None,
        ground_angles=np.full(n, np.pi if np.mean(field) < 0 else 0.0),  # by Perron and Frobenius
        mean_energy=0.0,
    )
    return (
        replace(system, field_term=ising(1.0, 0.0), field_range=field) if isinstance(field, tuple) else system
    )


def free_fermion_energies(n: int, fields: PerField, periodic: bool = True, j: float = 1.0) -> PerField:
    """Ground-state energy of a chain at each field, by the Jordan-Wigner transformation."""
    h, j = np.abs(fields), abs(j)
    if periodic:
        momenta = np.pi * (2 * np.arange(n) + 1) / n  # antiperiodic: the even-parity sector
        return -np.sqrt(j**2 + h[:, None] ** 2 - 2 * j * h[:, None] * np.cos(momenta)).sum(axis=1)
    return np.array([-np.linalg.svdvals(x * np.eye(n) + j * np.eye(n, k=1)).sum() for x in h])
