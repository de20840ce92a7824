"""What is particular to AutoSR. It also keeps the contract in test_rules.py."""

from dataclasses import replace

import numpy as np
import pytest
from numerics import BUDGET, chains, dense, random_batch, rbm, rule_step, system
from scipy.linalg import null_space
from scipy.stats import gmean

from srlab import AutoSR
from srlab.diagnostics.population import state_vector
from srlab.regression.backends import Device, Host
from srlab.regression.factored import _absorbing
from srlab.regression.factors import Factors
from srlab.rules.auto import _scales
from srlab.training.engine import Engine, TrainingState, apply_rule


def distinct_batch(n, groups=1, is_complex=False):
    """Equal samples would need equal local energies, as merging their rows changes the target's norm."""
    batch = random_batch(n, groups, is_complex)
    states = np.asarray(system().hilbert.all_states())[np.random.default_rng(0).permutation(64)[:n]]
    return batch if groups > 1 else replace(batch, inputs=states.reshape(batch.inputs.shape))


def one_step(psi, batch, rate=0.01, state=None, index=0, **options):
    state = AutoSR().initial_state(psi.n_parameters) | (state or {})
    return apply_rule(AutoSR(), rule_step(psi, batch, lambda d: -rate * d, index, **options), state)


def trained(rate, steps=150):
    psi, source, state = rbm(), chains(256), AutoSR().initial_state(rbm().n_parameters)
    for index in range(steps):
        taken = Engine(AutoSR(), BUDGET).propose(
            TrainingState(index, psi, source, state), lambda d: -rate * d
        )
        psi, state = psi.at(psi.coordinates - rate * taken.update.direction), taken.following.rule_state
    return psi, state


@pytest.mark.soak
def test_it_converges_and_forgets_the_rate_over_a_hundredfold_range():
    exact, found = np.linalg.eigvalsh(system().hamiltonian.to_dense())[0], []
    for rate in (0.005, 0.05, 0.5):
        psi, state = trained(rate)
        vector = state_vector(psi, np.asarray(system().hilbert.all_states()))
        assert np.vdot(vector, system().sparse @ vector).real == pytest.approx(exact, rel=5e-3)
        found.append(rate * state["gains"][0])
    assert max(found) < 3 * min(found)


@pytest.mark.parametrize(("is_complex", "index", "pull"), [(False, 400, 0.1), (True, 100, 0.16)])
def test_a_step_solves_its_dense_equations(is_complex, index, pull):
    psi, batch = rbm(is_complex), distinct_batch(24, 1, is_complex)
    last, (a, y) = np.random.default_rng(0).normal(size=psi.n_parameters), dense(psi, batch)
    state = {"previous": last, "shift": np.array(0.3), "gains": np.array([3.0])}
    update, following = one_step(psi, batch, 1e-9, state, index)
    unsettled = min(1, batch.local_energies.imag.var() / batch.local_energies.real.var())
    gains = np.repeat([3 / (1 + 10 * unsettled), 3.0][: psi.n_channels], 24)
    matrix = a.T @ (a * gains.max() / gains[:, None]) + 0.3 * np.eye(len(last))
    momentum = 0.95 - 0.15 * unsettled / (unsettled + 1e-3)
    outwards = psi.coordinates / np.linalg.norm(psi.coordinates)
    prior = momentum * last + (1 - momentum) * (pull + 0.3 * unsettled) * np.linalg.norm(last) * outwards
    expected = gains.max() * np.linalg.solve(matrix, a.T @ y + 0.3 * prior)
    np.testing.assert_allclose(update.direction, expected, atol=1e-9)
    overshoot = np.linalg.norm(a @ last) / np.linalg.norm(gains / gains.max() * y)
    assert update.notes["overshoot"] == pytest.approx(overshoot)
    curvature = last @ a.T @ a @ last / (last @ last)
    assert following["shift"] == pytest.approx(0.3**0.9 * (0.2 * curvature) ** 0.1)


@pytest.mark.parametrize("is_complex", [False, True])
def test_late_in_a_run_the_shift_grows_with_the_fluctuations(is_complex):
    """As MARCH's does, where each block's fluctuations are a row's factor times a column's."""
    psi, batch, rng = rbm(is_complex), distinct_batch(24, 1, is_complex), np.random.default_rng(0)
    last, (a, y) = rng.normal(size=psi.n_parameters), dense(psi, batch)
    sides = [[rng.uniform(1, 3, n) for n in shape] for shape in psi.blocks]
    fluctuation = np.concatenate([np.outer(*pair).ravel() for pair in sides])
    state = {"previous": last, "shift": np.array(0.3), "fluctuation": fluctuation}
    update, following = one_step(psi, batch, 1e-9, state, 1200)

    shifts = 0.3 * np.sqrt(fluctuation / gmean(fluctuation))
    momentum, outwards = update.notes["momentum"], psi.coordinates / np.linalg.norm(psi.coordinates)
    prior = momentum * last + (1 - momentum) * 0.05 * np.linalg.norm(last) * outwards
    expected = np.linalg.solve(a.T @ a + np.diag(shifts), a.T @ y + shifts * prior)
    np.testing.assert_allclose(update.direction, expected, atol=1e-3 * abs(expected).max())
    assert momentum == pytest.approx(0.9 if is_complex else 0.95, abs=1e-3)
    change = (update.direction - last) ** 2
    np.testing.assert_allclose(following["fluctuation"], 0.995 * fluctuation + change / change.sum())


def test_its_late_scales_keep_a_dense_layers_fast_kernel():
    rng = np.random.default_rng(0)
    scales = _scales(rng.random(1500) ** 8 * (np.arange(1500) > 100), [(30, 50)], 1.0).reshape(30, 50)
    assert _absorbing(Factors(np.ones((2, 1, 30)), np.ones((2, 1, 50))), scales) is not None


@pytest.mark.parametrize(("imaginary", "momentum"), [(0, 0.95), (1e-9, 0.95), (1, 0.8)])
def test_a_complex_network_is_treated_as_real_until_its_phases_matter(imaginary, momentum):
    psi, batch = rbm(True), random_batch(24, 1, True)
    energies = batch.local_energies.real + 1j * imaginary * batch.local_energies.imag
    state = {"previous": np.random.default_rng(0).normal(size=psi.n_parameters)}
    update, _ = one_step(psi, replace(batch, local_energies=energies), state=state, index=100)
    assert update.notes["momentum"] == pytest.approx(momentum, rel=0.02)
    assert np.isclose(update.notes["gain/0"], update.notes["gain/1"]) == (imaginary < 1)


def test_the_cap_shortens_the_step_but_not_the_momentum():
    psi, batch = rbm(), random_batch(24)
    stiff = {"shift": np.array(1.0)}  # or the cap on the parameters comes first
    free, (capped, state) = one_step(psi, batch, 1e-9, stiff)[0], one_step(psi, batch, 1.0, stiff)
    assert np.linalg.norm(dense(psi, batch)[0] @ capped.direction) == pytest.approx(0.15)
    np.testing.assert_allclose(state["previous"], free.direction)
    np.testing.assert_allclose(capped.direction, capped.notes["step_scale"] * free.direction)


@pytest.mark.parametrize("norm", [1, 20])
def test_a_move_that_the_batch_cannot_see_is_capped_too(norm):
    psi, batch = rbm(), random_batch(8)
    psi = psi.at(norm * psi.coordinates / np.linalg.norm(psi.coordinates))
    unseen = 100 * null_space(dense(psi, batch)[0])[:, 0]
    update, _ = one_step(psi, batch, 0.01, {"previous": unseen, "shift": np.array(1.0)}, 100)
    assert 0.01 * np.linalg.norm(update.direction) == pytest.approx(max(0.25, 0.03 * norm))


def test_a_gain_rises_while_steps_agree_and_falls_when_they_are_capped_or_oscillate():
    psi, batch = rbm(), random_batch(24)
    direction = one_step(psi, batch, 1e-9)[0].direction
    (_, agreed), (capped, retreated), (_, opposed) = (
        one_step(psi, batch, rate, {"previous": sign * direction})
        for rate, sign in [(1e-9, 1), (1.0, 1), (1e-9, -1)]
    )
    assert opposed["gains"][0] < 0.975 and agreed["gains"][0] > 1.025
    assert retreated["gains"][0] == pytest.approx(capped.notes["step_scale"] ** 0.2)
    assert capped.notes["step_scale"] < 1


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_step_depends_on_the_rate_and_the_gain_only_through_their_product(is_complex):
    psi, batch, found = rbm(is_complex), random_batch(24, 1, is_complex), []
    last = np.random.default_rng(0).normal(size=psi.n_parameters)
    for rate in (0.01, 0.09):
        state = {"previous": last, "gains": np.array([0.03]) / rate}
        update, following = one_step(psi, batch, rate, state, 50)
        found.append([*rate * update.direction, *rate * following["gains"], following["shift"]])
    np.testing.assert_allclose(*found, rtol=1e-7, atol=1e-12)


def test_the_shift_settles_at_a_share_of_the_curvature_whatever_the_rate():
    psi, batch = rbm(), random_batch(24)
    last, a = np.random.default_rng(0).normal(size=psi.n_parameters), dense(psi, batch)[0]
    settled = 0.2 * (a @ last) @ (a @ last) / (last @ last)
    state = {"previous": last, "shift": np.array(settled)}
    found = [float(one_step(psi, batch, rate, state)[1]["shift"]) for rate in (0.1, 1e-5, 1e-9, 0.0)]
    assert found == pytest.approx([settled] * 4)


def test_a_state_of_an_older_revision_goes_on():
    older = {"shift": np.array(0.0), "gains": np.array([0.5, 3.0])}
    update, _ = one_step(rbm(), random_batch(24), state=older)
    assert list(update.shifts) == [1e-2] and update.notes["gain/0"] == 3


def test_parameters_that_are_all_zero_give_a_finite_step():
    psi = rbm().at(np.zeros(rbm().n_parameters))
    update, _ = one_step(psi, random_batch(24), state={"previous": np.ones(psi.n_parameters)}, index=50)
    assert np.isfinite(update.direction).all() and update.direction.any()


@pytest.mark.parametrize(("is_complex", "groups"), [(True, 1), (False, 20)])
def test_both_backends_take_the_same_step(is_complex, groups):
    psi, batch = rbm(is_complex, groups > 1), distinct_batch(40, groups, is_complex)
    state = {"previous": np.random.default_rng(0).normal(size=psi.n_parameters)}
    (host, kept), (device, same) = (
        one_step(psi, batch, state=state, index=50, backend=b) for b in (Host(), Device())
    )
    np.testing.assert_allclose(host.direction, device.direction, atol=1e-8)
    np.testing.assert_allclose(kept["gains"], same["gains"], rtol=1e-8)
