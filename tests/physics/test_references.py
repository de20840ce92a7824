"""Exact energies and V-scores, against dense diagonalisation and VarBench's definitions."""

import json
import sys
from pathlib import Path

import netket as nk
import numpy as np
import pytest
from commands import TINY, command
from scipy.integrate import simpson

from srlab.physics.fermions import hubbard
from srlab.physics.operators import flaw, share_against_positive
from srlab.physics.system import System
from srlab.physics.tfim import tfim


def exact(system):
    return json.loads(command("exact", TINY, "system=hubbard", f"system={system}", "--json"))


# Source: VarBench (github.com/varbench/varbench); the legacy graph's is from NetKet's Lanczos.
@pytest.mark.parametrize(
    ("system", "energy"),
    [
        ("{name: tfim, size: [10], field: 1}", -12.784906442999322),
        ("{name: tfim, size: [32], field: 0.5}", -34.03342111916819),
        ("{name: tfim, size: [32], field: 1}", -40.76003249419223),
        ("{name: j1j2, size: [4, 4]}", -33.83169340557936),
        ("{name: j1j2, size: [4, 4], units: spin, graph: legacy_nnn_open_x}", -9.099945247046445),
    ],
)
def test_published_energies(system, energy):
    assert exact(system)["energy"] == pytest.approx(energy, abs=1e-9)


def test_strong_dimers_are_exact_singlets():
    assert exact("{name: shastry_sutherland, size: [4, 4], j_dimer: 2}")["energy"] == pytest.approx(
        -3 * 2 * 8
    )


def test_the_energy_per_site_counts_sites_and_not_orbitals():
    found = exact("{name: hubbard, size: [5], electrons: [3, 1], u: 0}")
    assert found["energy_per_site"] == pytest.approx((-4 - 4 * np.cos(2 * np.pi / 5)) / 5)


@pytest.mark.parametrize(("j", "low", "high"), [(-1, -1, 1), (-1, -0.3, 4), (1, -2, 0.5)])
def test_a_familys_energies_hold_over_a_kink(j, low, high):
    family = tfim((5,), (low, high), j=j)
    fixed, moving = family.sparse.toarray(), family.field_term.to_sparse().toarray()
    sides = [np.linspace(low, 0, 401), np.linspace(0, high, 401)]
    dense = [np.linalg.eigvalsh(fixed + fields[:, None, None] * moving)[:, 0] for fields in sides]
    np.testing.assert_allclose(family.exact_energies(np.concatenate(sides)), np.concatenate(dense), rtol=1e-8)
    mean = sum(map(simpson, dense, sides)) / (high - low)
    assert exact(f"{{name: tfim, size: [5], j: {j}, field: [{low}, {high}]}}")["energy"] == pytest.approx(
        mean, rel=1e-7
    )


def hopping(length, forth, back):
    hop = np.zeros((4, 4), complex)
    hop[1, 2], hop[2, 1] = forth, back
    sites = [[i, (i + 1) % length] for i in range(length)]
    return nk.operator.LocalOperator(nk.hilbert.Spin(0.5, length, total_sz=0), [hop] * length, sites)


@pytest.mark.parametrize("length", [6, 30])
def test_an_operator_without_a_ground_state_is_found_out(length):
    assert flaw(hopping(length, 1j, -1j)) is None
    assert flaw(hopping(length, 1, 1.01)) == flaw(hopping(length, 1j, 1j)) == "is not Hermitian"
    assert "leads out" in flaw(nk.operator.spin.sigmax(nk.hilbert.Spin(0.5, length, total_sz=0), 0))


def test_signs_are_judged_by_whole_matrix_elements():
    spins = nk.hilbert.Spin(0.5, 3)
    x, z = nk.operator.spin.sigmax, nk.operator.spin.sigmaz
    operators = [g * z(spins, 0) @ x(spins, 1) @ z(spins, 2) - x(spins, 1) for g in (0.9, 3)]
    assert list(map(share_against_positive, operators)) == pytest.approx([0, 1 / 3])


@pytest.mark.parametrize("verb", ["exact", "run"])
def test_such_an_operator_is_refused(verb, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "references", sys.modules[__name__])
    system = "system={factory: 'references:hopping', args: {length: 6, forth: -2, back: -1}}"
    assert "is not Hermitian" in command(verb, TINY, system, code=2) and not Path("mlruns").exists()


def test_the_v_score_is_varbenchs():
    """Its table gives Hubbard/square_16_P_5_8 10 degrees of freedom and 12.5, and tV/square_16_P_5_1 5 and 8/3."""
    built = hubbard((4, 4), (5, 5), u=8)
    assert built.v_score(-17.5, 3.0) == pytest.approx(10 * 3 / 30**2)
    assert System(built.hamiltonian).infinite_temperature_energy == pytest.approx(12.5, rel=0.01)
    orbitals = nk.hilbert.SpinOrbitalFermions(16, n_fermions=5)
    repulsion = [f"{i}^ {i} {j}^ {j}" for i, j in nk.graph.Square(4).edges()]
    spinless = System(nk.operator.FermionOperator2ndJax(orbitals, repulsion, [1.0] * 32))
    assert spinless.v_score(-1.0, 1.0) == pytest.approx(5 / (1 + 8 / 3) ** 2)
    spins = nk.operator.Heisenberg(nk.hilbert.Spin(0.5, 6, total_sz=0), nk.graph.Chain(6))
    assert System(spins + 7.0).v_score(-4.0, 1.0) == pytest.approx(6 / 11**2)
    assert System(spins).v_score(-1e200, 1e300) == pytest.approx(6e-100, rel=1e-12, abs=0)
