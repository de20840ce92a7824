"""Heisenberg and Hubbard models, their sign rules and their symmetries."""

import re

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from commands import command
from scipy.sparse.linalg import eigsh

from srlab.experiments.catalog import load
from srlab.physics.networks.projection import Projected
from srlab.physics.symmetries import symmetries
from srlab.stages.setup import build_system


def system(keys):
    return build_system(load("tfim-train", [f"system={{{keys}}}", "model=rbm"]).system)


def ground_state(built):
    start = np.random.default_rng(0).normal(size=built.hilbert.n_states)
    return eigsh(built.sparse, k=1, which="SA", v0=start)[1][:, 0].astype(complex)


# Totals in Pauli units, so 4 N times the energy per site in the sources.
@pytest.mark.parametrize(
    ("keys", "rule", "energy"),
    [
        ("lattice: chain, size: [6]", "marshall", -4 - 2 * 13**0.5),  # Hulthén, 1938
        ("size: [4, 4]", "marshall", 64 * -0.701780),  # Schulz, Ziman and Poilblanc, 1996
        ("lattice: kagome, size: [2, 2]", "120", 48 * -0.453740),  # Leung and Elser, 1993
    ],
)
def test_published_energies_with_and_without_the_sign_rule(keys, rule, energy):
    for sign_rule in ("none", rule):
        built = system(f"name: heisenberg, {keys}, sign_rule: {sign_rule}")
        assert built.exact_energies(None)[0] == pytest.approx(energy, abs=5e-5)


def test_the_triangular_lattice_is_a_square_one_with_one_diagonal():
    hilbert, sites = nk.hilbert.Spin(0.5, 12, total_sz=0), np.arange(12).reshape(4, 3)
    steps = [(1, 0), (0, 1), (1, 1)]
    edges = [e for s in steps for e in zip(sites.ravel(), np.roll(sites, s, (0, 1)).ravel(), strict=True)]
    theirs = nk.operator.Heisenberg(hilbert, nk.graph.Graph(edges), sign_rule=False)
    built = system("name: heisenberg, lattice: triangular, size: [4, 3]")
    assert built.exact_energies(None)[0] == pytest.approx(nk.exact.lanczos_ed(theirs)[0])


@pytest.mark.parametrize(
    "keys", ["lattice: triangular, size: [4, 3], periodic: false", "lattice: kagome, size: [2, 2]"]
)
def test_the_120_degree_rule_turns_the_classical_order_into_the_uniform_state(keys):
    built = system(f"name: heisenberg, {keys}, sign_rule: 120")
    n, bonds = built.hilbert.size, len(built.hops)
    # Half of the spins are up, so a bond is antiparallel with this probability, and then gives 2 cos(120°) - 1.
    antiparallel = n / (2 * (n - 1))
    assert (built.sparse @ np.ones(built.hilbert.n_states)).mean() == pytest.approx(
        bonds * (1 - 3 * antiparallel)
    )


@pytest.mark.parametrize(
    "keys", ["name: heisenberg, size: [4, 3], periodic: false", "name: j1j2, size: [4, 2], j2: 0.1"]
)
def test_marshalls_rule_leaves_no_sign(keys):
    vector = ground_state(system(f"{keys}, sign_rule: marshall")).real
    assert (vector * vector[0] > 0).all()


@pytest.mark.soak
def test_hubbard_energies_in_closed_form():
    dimer = system("name: hubbard, size: [2], electrons: [1, 1], u: 3, t: 0.5")
    assert dimer.exact_energies(None)[0] == pytest.approx(1.5 - np.hypot(1.5, 1))
    free = system("name: hubbard, size: [3, 3], electrons: [2, 1], u: 0")
    assert free.exact_energies(None)[0] == pytest.approx(-4 - 1 - 4)


@pytest.mark.parametrize(
    ("keys", "order"),
    [
        ("name: heisenberg, lattice: chain, size: [6], sign_rule: marshall", 24),
        ("name: heisenberg, lattice: chain, size: [8]", 32),
        ("name: tfim, size: [3, 3], field: 2", 144),
        ("name: hubbard, size: [6], electrons: [3, 3]", 24),
    ],
)
def test_the_ground_state_is_its_own_projection(keys, order):
    built = system(keys)
    vector, states = ground_state(built), built.hilbert.all_states()
    group = tuple(symmetries(built, "space_group", spin_inversion=True))
    projected = Projected(lambda logs, x: logs[built.hilbert.states_to_numbers(x)], group, built.has_fermions)
    assert len(set(group)) == order
    np.testing.assert_allclose(np.exp(jax.jit(projected)(np.log(vector), states)), order * vector, atol=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        "name: heisenberg, lattice: kagome, size: [2, 2], sign_rule: 120",
        "name: heisenberg, lattice: triangular, size: [6, 6], sign_rule: 120",
        "name: hubbard, size: [3, 3], electrons: [2, 2]",
    ],
)
def test_projecting_commutes_with_the_hamiltonian(keys):
    built, rng = system(keys), np.random.default_rng(0)
    group, n = tuple(symmetries(built, "space_group", spin_inversion=True)), built.hilbert.size
    couplings, fields = rng.normal(size=(n, n)) / n, rng.normal(size=n) / 3

    def jastrow(_, x):
        return (x * (x @ couplings + fields)).sum(axis=-1) + 0j

    def project(logs):
        return Projected(logs, group, built.has_fermions)

    @jax.jit
    def both_orders(hamiltonian, key):
        def apply_to(logs):
            def applied(_, x):
                connected, elements = hamiltonian.get_conn_padded(x)
                return jnp.log((elements * jnp.exp(logs(None, connected))).sum(axis=-1))

            return applied

        x = built.hilbert.random_state(key, 3)
        return jnp.exp(apply_to(project(jastrow))(None, x)), jnp.exp(project(apply_to(jastrow))(None, x))

    after, before = both_orders(built.hamiltonian, jax.random.key(0))
    assert abs(before).max() > 1
    np.testing.assert_allclose(after, before, atol=1e-9 * abs(before).max())


@pytest.mark.parametrize(
    ("keys", "model", "ramp", "message"),
    [
        ("heisenberg, size: [8]", "rbm", "", r"\[Lx, Ly\]"),
        ("heisenberg, lattice: chain, size: [4, 4]", "rbm", "", r"must be \[L\]"),
        ("heisenberg, size: [4, 3], sign_rule: marshall", "rbm", "", "must be even"),
        ("heisenberg, size: [6, 6], sign_rule: 120", "rbm", "", "takes 'marshall'"),
        ("heisenberg, lattice: triangular, size: [4, 4], sign_rule: 120", "rbm", "", "multiple of 3"),
        ("heisenberg, lattice: kagome, size: [3, 3]", "rbm", "", "odd number"),
        ("heisenberg, lattice: kagome, size: [2, 2]", "rbm", "{symmetry: translations_c4}", "C4 needs"),
        ("heisenberg, lattice: kagome, size: [2, 3]", "rbm", "{symmetry: space_group}", "equal sides"),
        ("heisenberg, size: [4, 4]", "backflow", "", "hubbard"),
        ("heisenberg, lattice: triangular, size: [4, 4]", "gcnn", "", "periodic square lattice"),
        ("j1j2, size: [4, 4], sector: full", "rvb", "", "sector 'zero'"),
        (
            "j1j2, size: [4, 4], graph: legacy_nnn_open_x",
            "rbm",
            "{symmetry: translations}",
            "lacks translations",
        ),
        ("factory, factory: 'a:b'", "cnn", "", "built-in system's lattice"),
        ("factory, factory: 'a:b'", "rbm", "{symmetry: translations_c4}", "built-in square lattice"),
        ("hubbard, size: [4], electrons: 2", "rbm", "", "up, down"),
        ("hubbard, size: [4], electrons: [2, 1]", "rbm", "{spin_inversion: true}", "as many spins up"),
    ],
)
def test_what_does_not_fit_is_refused(keys, model, ramp, message):
    settings = f"system={{name: {keys}}}", f"model={model}", f"train.ramp=[{ramp}]"
    assert re.search(message, command("plan", "tfim-train", *settings, code=2))
