"""SPRING's cap and MARCH, against dense solves of their equations in parameter space."""

from dataclasses import replace

import numpy as np
import pytest
from numerics import dense, random_batch, rbm, rule_step
from states import driver

import srlab
from srlab.experiments.catalog import load
from srlab.training.engine import apply_rule

RATE = 0.1


def take(rule, state, psi, batch, index=0):
    return apply_rule(rule, rule_step(psi, batch, lambda direction: -RATE * direction, index), state)


def shrunk(a, y, penalties, towards):
    return np.linalg.solve(a.T @ a + np.diag(penalties), a.T @ y + penalties * towards)


@pytest.mark.parametrize("is_complex", [False, True])
def test_march_follows_its_equations_for_three_steps(is_complex):
    psi, rule = rbm(is_complex), srlab.MARCH(shift=1e-2, momentum=0.9, memory=0.5)
    n = psi.n_parameters
    state, last, v = rule.initial_state(n), np.zeros(n), np.ones(n)
    for index in range(3):
        batch = random_batch(24, 1, is_complex)
        energies = (1 + index) * batch.local_energies
        energies[index] += 300
        deviations = energies - energies.mean()
        shares = np.minimum(1, 5 * abs(deviations).mean() / abs(deviations))
        assert shares.min() < 0.6
        a, y = dense(psi, replace(batch, local_energies=shares * deviations))
        expected = shrunk(a, y, 1e-2 * np.sqrt(v), 0.9 * last)
        update, state = take(rule, state, psi, replace(batch, local_energies=energies), index)
        assert np.linalg.norm(update.direction - expected) < 1e-6 * np.linalg.norm(expected)
        v, last = 0.5 * v + (expected - last) ** 2, expected


@pytest.mark.parametrize("kind", [srlab.SPRING, srlab.MARCH])
@pytest.mark.parametrize(("max_step", "limit"), [(0.03, 0.03), (lambda index: 0.1 / index, 0.02), (1e6, 1e6)])
def test_a_cap_shortens_the_step_and_not_the_momentum(kind, max_step, limit):
    psi, batch = rbm(True), random_batch(24, 1, True)
    rule, last = kind(shift=1e-2, momentum=0.9, max_step=max_step), np.linspace(-1, 1, psi.n_parameters)
    expected = shrunk(*dense(psi, batch), np.full(len(last), 1e-2), 0.9 * last)
    update, state = take(rule, rule.initial_state(len(last)) | {"previous": last}, psi, batch, 5)
    scale = min(1, limit / (RATE * np.linalg.norm(expected)))
    assert (scale < 1) == (limit < 1) and update.notes["step_scale"] == pytest.approx(scale)
    np.testing.assert_allclose(state["previous"], expected, atol=1e-6)
    np.testing.assert_allclose(update.direction, scale * expected, atol=1e-6)


@pytest.mark.parametrize("kind", [srlab.SPRING, srlab.MARCH, srlab.WhitenedSR])
def test_the_cap_is_checked_set_by_config_and_kept_by_the_driver(kind):
    for bad in (0, -1.0, np.inf, "0.1", True):
        with pytest.raises(ValueError, match="max_step"):
            kind(max_step=bad)
    name = kind.__name__.removesuffix("SR")
    rule = load("tfim-train", [f"update={{name: {name}, shift: 1e-3, max_step: 3e-2}}"]).update
    assert rule == kind(shift=1e-3, max_step=0.03)
    live = driver(rule=rule)
    for given, kept in ((0.5, 0.5), (None, 0)):
        live.momentum = given
        assert live.rule == replace(rule, momentum=kept)
