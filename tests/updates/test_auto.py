"""What is particular to AutoSR. It also keeps the contract in test_rules.py."""

from dataclasses import replace

import numpy as np
import pytest
from numerics import BUDGET, centred, chains, random_batch, rbm, rbm_jacobian, step_on, system

from srlab.diagnostics.population import state_vector
from srlab.regression.backends import Device, Host
from srlab.stepping import apply_rule, take_step
from srlab.updates import AutoSR


def one_step(psi, batch, rate=0.01, state=None, **options):
    state = AutoSR().initial_state(psi.n_parameters) | (state or {})
    return apply_rule(AutoSR(), state, step_on(psi, batch, **options), 0, lambda direction: -rate * direction)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.005, 0.05, 0.5])
def test_it_converges_over_a_hundredfold_range_of_rates(rate):
    psi, source, state = rbm(), chains(256), AutoSR().initial_state(rbm().n_parameters)
    for index in range(150):
        taken = take_step(
            AutoSR(), state, psi, source, budget=BUDGET, index=index, displacement=lambda d: -rate * d
        )
        psi, state = psi.at(psi.coordinates - rate * taken.update.direction), taken.state
    vector = state_vector(psi, np.asarray(system().hilbert.all_states()))
    exact = np.linalg.eigvalsh(system().hamiltonian.to_dense())[0]
    assert np.vdot(vector, system().sparse @ vector).real == pytest.approx(exact, rel=5e-3)


def test_the_corrected_step_lands_nearer_to_its_prediction():
    psi, batch = rbm(alpha=8), random_batch(16)
    update, state = one_step(psi, batch, 0.1, {"shift": np.array(1e-8)})
    x, plain = batch.flat_inputs, state["previous"]
    predicted = centred(rbm_jacobian(psi, x) @ (-0.1 * plain))

    def miss(direction):
        change = psi.apply(psi.at(psi.coordinates - 0.1 * direction).variables, x) - psi.apply(
            psi.variables, x
        )
        return np.linalg.norm(centred(np.asarray(change)) - predicted) / np.linalg.norm(predicted)

    assert np.sqrt(np.mean(predicted**2)) == pytest.approx(0.1) and update.notes["step_scale"] < 1
    assert update.notes["nonlinearity"] == pytest.approx(miss(plain))
    assert miss(update.direction) < miss(plain) / 5


def test_a_gain_rises_while_steps_agree_and_falls_when_they_oscillate():
    psi, batch = rbm(), random_batch(24)
    direction = one_step(psi, batch)[0].direction
    rises, falls = (one_step(psi, batch, state={"previous": s * direction})[1]["gains"][0] for s in (1, -1))
    assert falls < 0.97 and rises > 1.02


def test_one_wild_local_energy_does_not_take_over_the_step():
    psi, batch = rbm(), random_batch(256)
    wild = replace(batch, local_energies=batch.local_energies + 1e3 * (np.arange(256) == 0)[:, None])
    unclipped = step_on(psi, wild).problem().solve([1e-2])[0]
    assert np.linalg.norm(one_step(psi, wild, 1e-6)[0].direction) < np.linalg.norm(unclipped) / 10


@pytest.mark.parametrize(("is_complex", "groups"), [(True, 1), (False, 20)])
def test_both_backends_take_the_same_step(is_complex, groups):
    psi, batch = rbm(is_complex, groups > 1), random_batch(40, groups, is_complex)
    (host, kept), (device, same) = (one_step(psi, batch, backend=b) for b in (Host(), Device()))
    np.testing.assert_allclose(host.direction, device.direction, atol=1e-8)
    np.testing.assert_allclose(kept["curvature"], same["curvature"], rtol=1e-8)


def test_a_step_far_from_linear_is_tried_again_at_four_times_the_shift():
    psi, batch = rbm(alpha=8), random_batch(16)
    state = AutoSR().initial_state(psi.n_parameters)
    update, following = apply_rule(AutoSR(), state, step_on(psi, batch), 0, lambda d: -1e-9 * d)
    assert update.notes["retries"] == 0 and following["shift"] == 0.6 * 1e-2
    null = np.linalg.svd(rbm_jacobian(psi, batch.flat_inputs))[2][-1]  # no change to first order
    update, following = apply_rule(AutoSR(), state, step_on(psi, batch), 0, lambda d: 0.5 * null - 1e-6 * d)
    assert update.notes["retries"] == 6 and update.shifts == 1e-2 * 4**6 == following["shift"] / 2


def test_a_rate_of_zero_is_no_trouble():
    update, _ = one_step(rbm(), random_batch(24), 0.0)
    assert update.direction.any() and update.notes["nonlinearity"] == 0


def test_under_another_optimizer_the_step_that_is_measured_is_the_one_taken():
    psi, batch = rbm(), random_batch(24)
    state = AutoSR().initial_state(psi.n_parameters)
    update, state = apply_rule(AutoSR(), state, step_on(psi, batch), 0, lambda d: -0.05 * np.sign(d))
    move, x = -0.05 * np.sign(update.direction), batch.flat_inputs
    predicted = centred(rbm_jacobian(psi, x) @ move)
    change = centred(
        np.asarray(psi.apply(psi.at(psi.coordinates + move).variables, x) - psi.apply(psi.variables, x))
    )
    assert update.notes["step_scale"] < 1 and (update.direction == state["previous"]).all()
    assert update.notes["nonlinearity"] == pytest.approx(
        np.linalg.norm(change - predicted) / np.linalg.norm(predicted)
    )
