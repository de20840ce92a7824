import warnings

import jax
import netket as nk
import numpy as np
import pytest
from numerics import SITES, chains, rbm, rbm_vector, system
from scipy.stats import chisquare

from srlab.diagnostics.endpoint import endpoint_statistics
from srlab.errors import SamplingWarning
from srlab.physics.heisenberg import j1j2
from srlab.physics.system import System
from srlab.physics.tfim import tfim
from srlab.sampling.batch import MAIN, Batch, candidate
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.local_energy import local_energies
from srlab.sampling.moves import Moves
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import log_psi

pytestmark = pytest.mark.slow


def amplitudes(psi, states, field=None):
    x = states if field is None else np.column_stack([states, [field] * len(states)])
    return rbm_vector(psi, x)


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("numba", [False, True])
def test_local_energies_match_the_operators_matrix(table, numba):
    operator = j1j2((3, 2)).hamiltonian
    states, psi = np.asarray(operator.hilbert.all_states()), rbm(True)
    vector = amplitudes(psi, states)
    psi = psi.replace(enumeration=enumerate_space(operator.hilbert)).tabulated(10**6 * table)
    ours = local_energies(psi, states, operator.to_numba_operator() if numba else operator)
    assert (psi.table is not None) == table
    np.testing.assert_allclose(ours, operator.to_dense() @ vector / vector, rtol=1e-11)


def test_local_energies_of_a_family():
    psi, family, states = rbm(family=True), system(True), np.asarray(system().hilbert.all_states())
    vector = amplitudes(psi, states, 0.9)
    ours = local_energies(psi, np.column_stack([states, [0.9] * 64]), family.hamiltonian, family.field_term)
    np.testing.assert_allclose(ours, tfim((SITES,), 0.9).hamiltonian.to_dense() @ vector / vector, rtol=1e-11)


@pytest.mark.parametrize("kind", ["local", "global", "exchange", "family"])
def test_samples_follow_the_born_distribution(kind):
    physical = j1j2((3, 2)) if kind == "exchange" else system(kind == "family")
    psi, fields = (
        rbm(kind == "exchange", kind == "family"),
        np.array([-3.0, 3.0]) if kind == "family" else None,
    )
    batch = Chains(physical, Layout(8000, 1, fields, burn_in=15, moves=Moves(kind == "global")), 0).draw(
        psi, MAIN
    )
    states = np.asarray(physical.hilbert.all_states())
    for i, group in enumerate(np.split(batch.flat_inputs, batch.n_groups)):
        born = np.abs(amplitudes(psi, states, None if fields is None else fields[i])) ** 2
        counts = np.bincount(
            physical.hilbert.states_to_numbers(group[:, :SITES].astype(np.int8)), minlength=len(born)
        )
        assert chisquare(counts, born / born.sum() * len(group)).pvalue > 1e-3
        assert chisquare(counts).pvalue < 1e-9  # the test could tell a wrong distribution


def test_streams_are_named_independent_and_persistent():
    def draws(*streams):
        source = chains()
        return [source.draw(rbm(), stream).fingerprint for stream in streams]

    a, b, again = draws(MAIN, candidate(1), MAIN)
    assert len({a, b, again}) == 3 and draws(candidate(1), MAIN, MAIN) == [b, a, again]


def test_coordinates_round_trip():
    psi = rbm(True)
    moved = psi.at(np.arange(psi.n_parameters) / 100)
    np.testing.assert_allclose(moved.coordinates, np.arange(psi.n_parameters) / 100)
    assert jax.tree.structure(moved.variables) == jax.tree.structure(psi.variables)
    assert log_psi(moved, np.ones((1, SITES))) != log_psi(psi, np.ones((1, SITES)))


def test_a_table_survives_an_operator_that_leaves_its_sector():
    sector = nk.hilbert.Spin(0.5, SITES, total_sz=0)
    flips, states = (
        nk.operator.IsingJax(sector, nk.graph.Chain(SITES), h=1.0),
        np.asarray(sector.all_states()),
    )
    listed = rbm().replace(enumeration=enumerate_space(sector)).tabulated(100)
    np.testing.assert_allclose(local_energies(listed, states, flips), local_energies(rbm(), states, flips))


def autoregressive(memory, n_chains=400, length=200, seed=0):
    noise = np.random.default_rng(seed).normal(size=(n_chains, length))
    for t in range(1, length):
        noise[:, t] = memory * noise[:, t - 1] + np.sqrt(1 - memory**2) * noise[:, t]
    return Batch(np.zeros((n_chains, length, 1)), noise - 10)


def test_endpoint_errors_allow_for_autocorrelation():
    found = endpoint_statistics([autoregressive(0.6), autoregressive(0.6, seed=1)], tfim((10,), 1.0).v_score)
    assert found["energy_error"] == pytest.approx(np.sqrt(1.6 / 0.4 / 160_000), rel=0.1)
    assert found["autocorrelation_time"] == pytest.approx(1.5, rel=0.2)
    assert found["v_score"] == pytest.approx(0.1, rel=0.03) and 1 < found["r_hat"] < 1.05


def test_bad_chains_warn_and_good_ones_do_not():
    good = autoregressive(0.3)
    with warnings.catch_warnings(action="error"):
        check_chains(good)
    for message, energies, acceptance in [
        ("stuck", good.local_energies, 0.0),
        ("drifts", good.local_energies + np.linspace(0.3, 0, 200), 0.5),
        ("R-hat", good.local_energies + np.linspace(0, 5, 400)[:, None], 0.5),
    ]:
        with pytest.warns(SamplingWarning, match=message):
            check_chains(Batch(good.inputs, energies, 1, acceptance))


@pytest.mark.parametrize("counts", [{"n_fermions": 3}, {"n_fermions_per_spin": (2, 1)}])
def test_exchanges_reach_the_whole_fermion_sector_and_no_more(counts):
    space = nk.hilbert.SpinOrbitalFermions(3, s=1 / 2, **counts)
    physical, states = System(nk.operator.fermion.number(space, 0, sz=1)), np.asarray(space.all_states())
    batch = Chains(physical, Layout(500, burn_in=10), 0, states[:1]).draw(rbm(), MAIN)
    assert {tuple(x) for x in batch.flat_inputs} == {tuple(x) for x in states}
