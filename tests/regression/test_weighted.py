import jax
import numpy as np
import pytest
from numerics import centred, dense, random_batch, rbm, rbm_jacobian, ridge, step_on

from srlab.memory import RUNTIME
from srlab.regression.backends import Device, Host


def weighted(psi, batch, **options):
    gains = np.array([0.3, 4.0][: psi.n_channels])
    scales = np.random.default_rng(0).uniform(0.3, 3, psi.n_parameters)
    step = step_on(psi, batch, **options)
    return step.weighted(gains, scales), step.held_out().values


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize(("is_complex", "groups", "n"), [(True, 1, 24), (True, 1, 200), (False, 12, 24)])
def test_solves_match_a_dense_ridge_under_the_metric(is_complex, groups, n, backend, blocked):
    psi, batch = rbm(is_complex, groups > 1), random_batch(n, groups, is_complex)
    problem, values = weighted(psi, batch, backend=backend)
    if blocked:
        footprint = problem.problem.features.footprint
        budget = int((RUNTIME + footprint.solver + footprint.jacobian / 2.8) / 0.9)
        problem, values = weighted(psi, batch, backend=backend, budget=budget)
    (a, y), rows = dense(psi, batch), np.repeat(problem.gains**-0.5, n)
    expected = problem.scales * ridge(rows[:, None] * a * problem.scales, rows * y, 1e-3)
    solve, target = problem.solver(1e-3), problem.centre(values)
    np.testing.assert_allclose([solve(target), solve(2 * target) / 2], [expected] * 2, atol=1e-8)
    assert (problem.predict(expected) * target).sum() == pytest.approx(y @ a @ expected)
    assert (problem.problem.features.held_bytes == 0) == blocked


def test_curvature_estimates_the_diagonal_of_s():
    psi, batch = rbm(), random_batch(200)
    problem, _ = weighted(psi, batch)
    estimate = np.mean([problem.curvature(seed) for seed in range(200)], axis=0)
    np.testing.assert_allclose(
        200 * problem.gains * estimate, (dense(psi, batch)[0] ** 2).sum(axis=0), rtol=0.1
    )


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_departure_is_what_the_linearisation_leaves_out(is_complex):
    psi, batch = rbm(is_complex), random_batch(40)
    (problem, _), x = weighted(psi, batch), batch.flat_inputs
    move = 0.03 * np.random.default_rng(1).normal(size=psi.n_parameters)
    change = psi.apply(psi.at(psi.coordinates + move).variables, x) - psi.apply(psi.variables, x)
    expected = np.linalg.norm(centred(np.asarray(change) - rbm_jacobian(psi, x) @ move)) / np.sqrt(40)
    assert np.linalg.norm(problem.departure(move, problem.predict(move))) == pytest.approx(expected)


def test_round_off_is_no_departure():
    psi = rbm().with_variables(jax.tree.map(lambda leaf: leaf.astype(np.float32), rbm().variables))
    (problem, _), move = weighted(psi, random_batch(40)), np.full(psi.n_parameters, 1e-9)
    assert problem.predict(move).any() and not problem.departure(move, problem.predict(move)).any()
