"""The diagonal metric."""

import numpy as np
import pytest
from numerics import dense, random_batch, rbm, regression, ridge, rule_step

from srlab.compute.memory import RUNTIME
from srlab.regression.backends import Device, Host
from srlab.rules.pieces import Metric


def metric_on(psi, batch, **options):
    gains = np.array([0.3, 4.0][: psi.n_channels])
    scales = np.random.default_rng(0).uniform(0.3, 3, psi.n_parameters)
    return Metric(rule_step(psi, batch, **options).problem(), scales, gains)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize(("is_complex", "groups", "n"), [(True, 1, 24), (True, 1, 200), (False, 12, 24)])
def test_solves_match_a_dense_ridge_under_the_metric(is_complex, groups, n, backend, blocked):
    psi, batch = rbm(is_complex, groups > 1), random_batch(n, groups, is_complex)
    footprint = regression(psi, batch, backend=backend).footprint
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
    assert (metric.problem._regression().held_bytes == 0) == blocked
