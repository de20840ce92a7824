import netket as nk
import numpy as np
import pytest

from srlab.physics import lattice
from srlab.physics.heisenberg import j1j2
from srlab.physics.system import System
from srlab.physics.tfim import tfim


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(("n", "j", "h"), [(2, 1, 0.7), (5, 1, 0.4), (5, -1, 0.7), (6, -0.5, -1.3)])
def test_chains_against_dense_diagonalisation(n, j, h, periodic):
    def on(matrix, site):
        return np.kron(np.kron(np.eye(2**site), matrix), np.eye(2 ** (n - site - 1)))

    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    bonds = range(n if periodic and n > 2 else n - 1)
    matrix = -j * sum(on(z, i) @ on(z, (i + 1) % n) for i in bonds) - h * sum(on(x, i) for i in range(n))
    system = tfim((n,), h, periodic, j)
    np.testing.assert_allclose(system.sparse.toarray(), matrix, atol=1e-12)
    assert system.exact_energies(None)[0] == pytest.approx(np.linalg.eigvalsh(matrix)[0])


def test_a_family_without_a_closed_form_is_interpolated():
    family = tfim((6,), (0.8, 1.2))
    numerical = System(family.hamiltonian, (6,), family.field_term, family.field_range)
    fields = np.array([0.8, 0.93, 1.2])
    np.testing.assert_allclose(numerical.exact_energies(fields), family.exact_energies(fields), rtol=1e-9)


def test_held_out_fields_avoid_the_training_fields():
    family = tfim((6,), (0.8, 1.2))
    taken = family.held_out_fields(5, np.zeros(1))
    fields = family.held_out_fields(20, taken)
    assert len(set(fields) - set(taken)) == 20 and fields.min() >= 0.8 and fields.max() <= 1.2


def test_bond_counts_of_the_paper():
    assert (
        len(lattice.nearest_bonds((8, 8), True))
        == len(lattice.next_nearest_bonds((8, 8), (True, True)))
        == 128
    )
    assert len(lattice.next_nearest_bonds((4, 4), (False, True))) == 24
    assert sorted(site for bond in lattice.dimer_bonds((4, 4), True) for site in bond) == list(range(16))


def test_an_open_rectangle_matches_netket():
    graph = nk.graph.Grid([4, 3], pbc=False, max_neighbor_order=2)
    theirs = nk.operator.Heisenberg(
        nk.hilbert.Spin(0.5, 12, total_sz=0), graph, J=[1, 0.3], sign_rule=[False] * 2
    )
    assert j1j2((4, 3), 0.3, periodic=False).exact_energies(None)[0] == pytest.approx(
        nk.exact.lanczos_ed(theirs)[0]
    )
