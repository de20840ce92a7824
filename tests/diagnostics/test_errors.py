"""An error that cannot be estimated is NaN, and no warning."""

import numpy as np
import pytest
from numerics import BUDGET, random_batch, rbm, system

from srlab.diagnostics.endpoint import endpoint_statistics
from srlab.diagnostics.held_out import score
from srlab.diagnostics.population import Population
from srlab.sampling.batch import Batch
from srlab.sampling.statistics import energy, standard_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def in_chains(n_chains):
    flat = random_batch(24)
    return Batch(flat.inputs.reshape(n_chains, -1, 6), flat.local_energies.reshape(n_chains, -1))


def test_a_standard_error_needs_two_values_in_a_group():
    assert standard_error(np.array([1.0, 3.0])) == 1
    assert np.isnan([standard_error(np.ones(1)), standard_error(np.array([1.0, 3.0]), n_groups=2)]).all()


@pytest.mark.parametrize("n_chains", [1, 2])
@pytest.mark.parametrize("repeats", [1, 2])
def test_a_score_needs_two_repeats_and_two_chains(repeats, n_chains):
    bank = np.random.default_rng(0).normal(size=(repeats, rbm().n_parameters))
    found = score(rbm(), in_chains(n_chains), {"sr": bank})["sr"]
    assert found.residual > 0 and np.isnan(found.variance) == (repeats == 1)
    assert list(np.isnan([found.residual_se, found.variance_se])) == [1 in (repeats, n_chains)] * 2


@pytest.mark.parametrize("n_chains", [1, 2])
@pytest.mark.parametrize("size", [0, 1], ids=["eigenstate", "noisy"])
def test_an_energy_needs_two_chains(size, n_chains):
    batch = in_chains(n_chains)
    batch.local_energies[:] = size * batch.local_energies - 1
    found = endpoint_statistics([batch], system().v_score)
    errors = [energy(batch).error, found["energy_error"], found["autocorrelation_time"]]
    assert list(np.isnan(errors)) == [n_chains == 1] * 3


def test_the_risk_of_one_update_has_no_error_and_no_parts():
    psi = rbm(listed=True)
    found = Population(psi, system(), BUDGET).excess_risk(np.zeros((1, psi.n_parameters)))
    assert found.pop("risk") > 0 and np.isnan(list(found.values())).all()
