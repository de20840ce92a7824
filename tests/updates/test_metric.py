"""The diagonal metric, and the pieces that steer it."""

import numpy as np
import pytest
from numerics import dense, random_batch, rbm, ridge, rule_step, step_on

from srlab.memory import RUNTIME
from srlab.regression.backends import Device, Host
from srlab.updates.metric import Metric, equalising_scales, phases_first, running_curvature, steer_gains


def metric_on(psi, batch, **options):
    gains = np.array([0.3, 4.0][: psi.n_channels])
    scales = np.random.default_rng(0).uniform(0.3, 3, psi.n_parameters)
    return Metric(rule_step(psi, batch, **options).problem(), scales, gains)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize(("is_complex", "groups", "n"), [(True, 1, 24), (True, 1, 200), (False, 12, 24)])
def test_solves_match_a_dense_ridge_under_the_metric(is_complex, groups, n, backend, blocked):
    psi, batch = rbm(is_complex, groups > 1), random_batch(n, groups, is_complex)
    footprint = step_on(psi, batch, backend=backend).problem().features.footprint
    options = (
        {"budget": int((RUNTIME + footprint.solver + footprint.jacobian / 2.8) / 0.9)} if blocked else {}
    )
    metric = metric_on(psi, batch, backend=backend, **options)
    (a, y), rows = dense(psi, batch), np.repeat(metric.gains**-0.5, n)
    expected = metric.scales * ridge(rows[:, None] * a * metric.scales, rows * y, 1e-3)
    target = metric.centre(metric.problem.sample_targets)
    found = [metric.solve(1e-3, target=target), metric.solve(1e-3, target=2 * target) / 2]
    np.testing.assert_allclose(found, [expected] * 2, atol=1e-8)
    assert (metric.predict(expected) * target).sum() == pytest.approx(y @ a @ expected)
    assert (metric.problem._regression().features.held_bytes == 0) == blocked


def test_curvature_estimates_the_diagonal_of_s():
    psi, batch = rbm(), random_batch(200)
    metric = metric_on(psi, batch)
    estimate = np.mean([metric.curvature(seed) for seed in range(200)], axis=0)
    np.testing.assert_allclose(
        200 * metric.gains * estimate, (dense(psi, batch)[0] ** 2).sum(axis=0), rtol=0.1
    )


def test_the_running_curvature_takes_in_a_relative_estimate_now_and_then():
    metric, old = metric_on(rbm(), random_batch(24)), np.full(rbm().n_parameters, 2.0)
    assert running_curvature(old, metric, 7, every=8, memory=0.75) is old
    fresh = (running_curvature(old, metric, 8, every=8, memory=0.75) - 1.5) / 0.25
    np.testing.assert_allclose(fresh, metric.curvature(8) / metric.curvature(8).mean())


def test_scales_halve_the_spread_of_the_log_curvature_and_keep_the_trace():
    curvature = np.array([1.0, 16.0])
    scaled = curvature * equalising_scales(curvature, floor=0) ** 2
    assert scaled[1] / scaled[0] == pytest.approx(4) and scaled.sum() == pytest.approx(17)
    assert list(equalising_scales(np.zeros(2), floor=1e-3)) == [1, 1]


@pytest.mark.parametrize(
    ("values", "expected"), [([2.0], [1]), ([2.0, 0], [1, 4]), ([2.0, 1], [1 / 2, 4]), ([0.0, 1], [1 / 5, 4])]
)
def test_the_amplitude_waits_for_the_phase(values, expected):
    assert list(phases_first(np.array([1.0, 4.0]), np.array([values]), strength=4)) == expected


def test_each_gain_follows_its_own_cosine():
    gains, target = np.array([1.0, 4.0]), np.ones((3, 2))
    found = steer_gains(gains, target, target * [5, -5], aim=0.5, rate=0.1)
    np.testing.assert_allclose(found, gains * np.exp([0.05, -0.15]))
    assert list(steer_gains(gains, target, 0 * target, aim=0.5, rate=0.1)) == [1, 4]
