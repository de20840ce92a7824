"""Each piece alone."""

import jax
import numpy as np
import pytest
from numerics import centred, dense, random_batch, rbm, rbm_jacobian, rule_step

from srlab.updates.metric import Metric
from srlab.updates.pieces import (
    Move,
    cap,
    capped_move,
    clip,
    departure,
    second_order,
    steer_shift,
    with_momentum,
)


def plain(psi, batch, displacement=np.zeros_like):
    step = rule_step(psi, batch, displacement)
    return step, Metric(step.problem(), np.ones(psi.n_parameters))


def noise(psi, size):
    return size * np.random.default_rng(1).normal(size=psi.n_parameters)


def missed(psi, batch, move, linear):
    x = batch.flat_inputs
    change = psi.apply(psi.at(psi.coordinates + move).variables, x) - psi.apply(psi.variables, x)
    return np.linalg.norm(centred(np.asarray(change) - rbm_jacobian(psi, x) @ linear)) / np.sqrt(len(x))


def test_clipping_pulls_in_outliers_and_keeps_their_phase():
    values = np.array([[1.0, 0], [0, -1], [0, 0], [6, -8]])
    np.testing.assert_allclose(clip(values, 5 / 3), [[1, 0], [0, -1], [0, 0], [3, -4]])
    assert not clip(0 * values, 5).any()


@pytest.mark.parametrize("known", [False, True])
def test_momentum_shrinks_towards_the_last_update(known):
    psi, batch = rbm(), random_batch(24)
    problem, (a, y), last = rule_step(psi, batch).problem(), dense(psi, batch), noise(psi, 1)
    found = with_momentum(problem, 0.1, 0.8, last, problem.target, problem.predict(last) if known else None)
    np.testing.assert_allclose(a.T @ a @ found + 0.1 * found, a.T @ y + 0.1 * 0.8 * last, atol=1e-10)


def test_a_cap_only_shortens():
    assert [cap(np.array(change), 2.5) for change in ([3, 4], [0.3, 0.4], [0, 0])] == [0.5, 1, 1]


def test_a_capped_move_changes_log_psi_by_the_limit_and_knows_plain_descent():
    psi, batch = rbm(), random_batch(24)
    direction, a = noise(psi, 1), dense(psi, batch)[0]
    move = capped_move(*plain(psi, batch, lambda d: -0.5 * d), direction, 0.1)
    np.testing.assert_allclose(
        [move.displacement, move.direction], np.outer([-0.5, 1], move.scale * direction)
    )
    assert [
        np.linalg.norm(a @ move.displacement),
        np.linalg.norm(move.predicted),
        move.rate,
    ] == pytest.approx([0.1, 0.1, 0.5])
    move = capped_move(*plain(psi, batch, lambda d: -np.sign(d)), direction, 0.1)
    assert move.rate is None and (move.displacement == -np.sign(direction)).all()


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_departure_is_what_the_linearisation_leaves_out(is_complex):
    psi, batch = rbm(is_complex), random_batch(40)
    metric, move = plain(psi, batch)[1], noise(psi, 0.03)
    error, nonlinearity = departure(metric, Move(-move, move, metric.predict(move), 1, 1))
    assert np.linalg.norm(error) == pytest.approx(missed(psi, batch, move, move))
    assert nonlinearity == pytest.approx(np.linalg.norm(error) / np.linalg.norm(dense(psi, batch)[0] @ move))


def test_round_off_is_no_departure():
    psi = rbm().with_variables(jax.tree.map(lambda leaf: leaf.astype(np.float32), rbm().variables))
    metric, move = plain(psi, random_batch(40))[1], np.full(psi.n_parameters, 1e-9)
    error, nonlinearity = departure(metric, Move(-move, move, metric.predict(move), 1, 1))
    assert metric.predict(move).any() and not error.any() and nonlinearity == 0


def test_the_second_order_correction_cancels_the_departure_and_is_bounded():
    psi, batch = rbm(alpha=8), random_batch(16)
    step, metric = plain(psi, batch, lambda d: -0.1 * d)
    move = capped_move(step, metric, noise(psi, 0.05), np.inf)
    error, linear = departure(metric, move)[0], move.displacement
    corrected = linear - 0.1 * second_order(metric, 1e-8, move, error)
    assert missed(psi, batch, corrected, linear) < missed(psi, batch, linear, linear) / 20
    longest = second_order(metric, 1e-8, move, 1e9 * error)
    assert np.linalg.norm(longest) == pytest.approx(np.linalg.norm(move.direction))
    assert not second_order(metric, 1e-8, move._replace(rate=None), error).any()


def test_the_shift_follows_the_nonlinearity_by_a_bounded_factor():
    found = [steer_shift(10, nonlinearity, aim=0.5, rate=0.5) for nonlinearity in (0, 0.32, 0.5, 0.72, 1e30)]
    assert found == pytest.approx([6, 8, 10, 12, 20])
