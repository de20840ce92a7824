"""Guided and flatter chains, which a script asks for as a config does."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax import linen, serialization
from states import ISING, SGD, SPINS, driver, flat, run, state

import srlab

pytestmark = pytest.mark.slow
OPTIONS = [{"guided_passes": 2}, {"power": 1.2}]
MANY = nk.sampler.MetropolisLocal(SPINS, n_chains=256)
PEAKED = nk.models.RBM(kernel_init=linen.initializers.normal(0.4))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_energy_and_its_error_are_those_of_the_born_distribution(options):
    vstate = state(PEAKED, MANY, 512)
    log = run(driver(vstate, optax.sgd(0.0), **options), 40)
    vector = np.asarray(vstate.to_array())
    pulls = (log["Energy"].Mean - vector @ ISING.to_dense() @ vector) / log["Energy"].Sigma
    assert abs(pulls.mean()) < 0.7 and 0.6 < pulls.std() < 1.5
    assert 0 < log["acceptance"].values[-1] < 1
    born = vector[np.asarray(SPINS.states_to_numbers(vstate.sampler_state.σ))] ** 2
    assert born.mean() == pytest.approx((vector**4).sum(), abs=4 * born.std() / 16)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_restored_driver_goes_on_bit_for_bit(options):
    """A third stream begins only after the save."""
    live = driver(rule=srlab.BaggedSR(shift=1e-2, k=2), **options)
    run(live, 2)
    fresh = driver(state(seed=5), rule=live.rule, **options)
    restored = serialization.from_bytes(fresh, serialization.to_bytes(live))
    for each in (live, restored):
        each.rule = srlab.BaggedSR(shift=1e-2, k=3)
        run(each, 2)
    np.testing.assert_array_equal(flat(restored.state), flat(live.state))


def test_a_tracked_script_with_other_chains_is_another_run(folder):
    found = []
    for options in ({}, *OPTIONS, OPTIONS[0]):
        live = driver(diag_shift=1e-2, **options)
        live.run(2, out=srlab.MLflowLog("chain", checkpoint_every=1), show_progress=False)
        found.append(flat(live.state).tobytes())
    assert len(set(found)) == 3 and found[1] == found[3]


@pytest.mark.parametrize(
    ("vstate", "options", "message"),
    [
        (
            lambda: state(sampler=nk.sampler.MetropolisLocal(SPINS, reset_chains=True)),
            {"power": 1},
            "reset_chains",
        ),
        (state, {"power": 3}, "power: must be at most 2"),
        (state, {"guided_passes": 0}, "guided_passes: must be a whole number"),
        (lambda: state(sampler=nk.sampler.ExactSampler(SPINS)), {"power": 1}, "power: needs an MCState"),
        (lambda: nk.vqs.FullSumState(SPINS, PEAKED), {"guided_passes": 1}, "guided_passes: needs an MCState"),
    ],
)
def test_what_cannot_have_such_chains_is_refused(vstate, options, message):
    with pytest.raises(ValueError, match=message):
        srlab.VMC(ISING, SGD, variational_state=vstate(), **options)


class Prepared(nk.sampler.rules.MetropolisRule):
    """It moves only once `reset` has filled its state."""

    def init_state(self, sampler, machine, parameters, key):
        return jnp.zeros((), float)

    def reset(self, sampler, machine, parameters, chains):
        return chains.rule_state + 0.3 * (chains.rule_state == 0)

    def transition(self, sampler, machine, parameters, chains, key, spins):
        return jnp.where(jax.random.uniform(key, spins.shape) < chains.rule_state, -spins, spins), None


def test_a_rule_with_a_state_is_reset():
    vstate = state(sampler=nk.sampler.MetropolisSampler(SPINS, Prepared()))
    before = np.asarray(vstate.sampler_state.σ)
    run(driver(vstate, power=1.5), 1)
    assert not set(map(bytes, np.asarray(vstate.sampler_state.σ))) <= set(map(bytes, before))


class Reading(nk.sampler.rules.MetropolisRule):
    """It calls the model itself, and the machine with variables of its own making."""

    def transition(self, sampler, machine, parameters, chains, key, spins):
        zero = PEAKED.apply(parameters, spins) - machine.apply({"params": parameters["params"]}, spins)
        return jnp.where(jax.random.bernoulli(key, 0.3, spins.shape), -spins, spins), zero


def test_a_rule_of_the_states_own_chains_gets_the_models_variables():
    states = [state(PEAKED, nk.sampler.MetropolisSampler(SPINS, Reading())) for _ in range(2)]
    for kind, vstate in zip((srlab.VMC, nk.driver.VMC_SR), states, strict=True):
        run(kind(ISING, SGD, variational_state=vstate, diag_shift=1e-2), 2)
    np.testing.assert_allclose(*map(flat, states), atol=1e-10)
