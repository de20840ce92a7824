"""The natural-gradient fit, against finite differences and the RBM's derivatives by hand."""

import numpy as np
import pytest
from numerics import BUDGET, rbm, rbm_jacobian, rbm_vector, system

from srlab.diagnostics.fidelity import NaturalFit
from srlab.diagnostics.population import state_vector

STATES = np.asarray(system().hilbert.all_states())
EVERY_STATE = 10**12


def fit_with(n_samples, seed=0):
    return NaturalFit(STATES, n_samples, BUDGET, np.random.default_rng(seed))


def vector_of(psi):
    vector = rbm_vector(psi, STATES)
    return vector / np.linalg.norm(vector)


def nudged(psi, size, seed=1):
    return psi.at(psi.coordinates + size * np.random.default_rng(seed).normal(size=psi.n_parameters))


def by_hand(psi, target, shift):
    """(S + shift)^-1 grad |<target|psi>|, and the rise of the quadratic model."""
    born, o = np.abs(vector_of(psi)) ** 2, rbm_jacobian(psi, STATES.astype(float))
    o = o - born @ o
    s = (o.conj().T @ (born[:, None] * o)).real

    def overlap(change):
        return abs(np.vdot(target, vector_of(psi.at(psi.coordinates + change))))

    gradient = np.array([overlap(h) - overlap(-h) for h in 1e-5 * np.eye(psi.n_parameters)]) / 2e-5
    update = np.linalg.solve(s + shift * np.eye(len(s)), gradient)
    return update, gradient @ update - update @ s @ update / 2


@pytest.mark.parametrize(
    ("is_complex", "alpha"),
    [(True, 1), (True, 2), (False, 1)],
    ids=["parameter space", "sample space", "real"],
)
def test_the_direction_is_the_natural_gradient(is_complex, alpha):
    psi, fit = rbm(is_complex, alpha=alpha, listed=True), fit_with(EVERY_STATE)
    target = np.exp(2j) * vector_of(nudged(rbm(True), 0.2))
    update, promised = fit.direction(fit.score(psi, target, 1e-2), target)
    expected, rise = by_hand(psi, target, 1e-2)
    np.testing.assert_allclose(update, expected, atol=1e-6)
    assert promised == pytest.approx(rise, rel=1e-6)


def test_a_batch_weights_its_states_so_that_the_metric_is_not_biased():
    psi = rbm(True, listed=True)
    target, fit = vector_of(nudged(psi, 0.1)), fit_with(100)
    now = fit.score(psi, target, 3.0)  # a shift at which the update is nearly linear in S
    exact, batches = (
        by_hand(psi, target, 3.0)[0],
        np.array([fit.direction(now, target)[0] for _ in range(30)]),
    )
    errors = np.linalg.norm(batches - exact, axis=1)
    assert errors.min() > 1e-5 and np.linalg.norm(batches.mean(axis=0) - exact) < errors.mean() / 2


def test_one_step_all_but_reaches_a_nearby_state():
    psi, fit = rbm(True, listed=True), fit_with(EVERY_STATE)
    target = vector_of(nudged(psi, 1e-3))
    now = fit.score(psi, target, 1e-8)
    assert 1 - fit.step(now, target).fidelity < 1e-3 * (1 - now.fidelity)


@pytest.mark.parametrize(("n_samples", "goal"), [(1, 0.5), (64, 0.99)])
def test_no_step_lowers_the_fidelity(n_samples, goal):
    psi, fit = rbm(True, alpha=2, listed=True), fit_with(n_samples)
    target = state_vector(rbm(True), STATES)
    path = [fit.score(psi, target, 1e-8)]  # so small that the first steps overshoot
    for _ in range(40):
        path.append(fit.step(path[-1], target))
    fidelities = [fitted.fidelity for fitted in path]
    assert fidelities == sorted(fidelities) and fidelities[0] == fidelities[1] < goal < fidelities[-1]
    assert abs(np.vdot(target, vector_of(path[-1].psi))) ** 2 == pytest.approx(fidelities[-1])
