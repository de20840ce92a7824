"""The paper's identities, against exact enumeration."""

import numpy as np
import pytest
from numerics import BUDGET, centred, chains, dense, random_batch, rbm, rbm_jacobian, rbm_vector, system

from srlab.compute.memory import RUNTIME
from srlab.diagnostics import held_out
from srlab.diagnostics.fidelity import fidelity_ceiling, fit_state
from srlab.diagnostics.held_out import score
from srlab.diagnostics.population import Population, infidelity, state_vector
from srlab.diagnostics.resampling import Resampler, sweep_updates
from srlab.physics.lattice import translations
from srlab.sampling.batch import VALIDATION
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.enumeration import enumerate_space

pytestmark = pytest.mark.slow

STATES = np.asarray(system().hilbert.all_states())


def enumerated(psi, amplitude=False):
    """Born-weighted, centred, real-stacked features and target, by hand."""
    vector = rbm_vector(psi, STATES)
    p = np.abs(vector) ** 2 / (np.abs(vector) ** 2).sum()
    o, e = (
        rbm_jacobian(psi, STATES.astype(float)),
        np.asarray(system().hamiltonian.to_dense()) @ vector / vector,
    )
    a, y = np.sqrt(p)[:, None] * (o - p @ o), np.sqrt(p) * (e - p @ e)
    return (a.real, y.real) if amplitude else (np.vstack([a.real, a.imag]), np.concatenate([y.real, y.imag]))


def validation(psi, n_chains=10_000):
    return Chains(system(), Layout(n_chains, 2, None, 3, 10), 7).draw(psi.tabulated(64), VALIDATION)


@pytest.mark.parametrize("budget", [BUDGET, int((RUNTIME + 330_000) / 0.9)], ids=["whole", "streamed"])
@pytest.mark.parametrize("amplitude", [False, True])
def test_population_quantities(amplitude, budget):
    psi = rbm(True, listed=True)
    population, (a, y) = Population(psi, system(), budget, amplitude=amplitude), enumerated(psi, amplitude)
    np.testing.assert_allclose(population.qgt, a.T @ a, atol=1e-12)
    np.testing.assert_allclose(population.force, a.T @ y, atol=1e-11)
    gap = y - a @ population.optimum
    np.testing.assert_allclose(a.T @ gap, 0, atol=1e-6)  # the gap is orthogonal to the features
    assert population.gap_variance() == pytest.approx(gap @ gap, abs=1e-7)
    assert population.gap_variance(1e-2) > population.gap_variance()


def test_the_held_out_residual_is_excess_risk_plus_gap():
    psi, rng = rbm(True, listed=True), np.random.default_rng(0)
    population = Population(psi, system(), BUDGET, scale=2)
    updates = np.array([population.resample(40, rng).solve([1e-2])[0] for _ in range(6)])
    risk, gap = population.excess_risk(updates), population.gap_variance()
    a, y = enumerated(psi)
    assert risk["risk"] + gap == pytest.approx(
        ((a @ updates.T - 2 * y[:, None]) ** 2).sum(axis=0).mean(), rel=1e-6
    )
    sampled = score(psi, validation(psi), {"sr": updates})["sr"]
    assert sampled.residual == pytest.approx(risk["risk"] + gap, rel=0.1)
    assert sampled.variance == pytest.approx(risk["variance"], rel=0.1)


def test_the_spectral_proxy():
    population, (a, y) = Population(rbm(listed=True), system(), BUDGET), enumerated(rbm())
    s, optimum = a.T @ a, np.linalg.pinv(a, 1e-6) @ y
    inverse = np.linalg.inv(s + 1e-2 * np.eye(len(s)))
    bias, variance = population.spectral_proxy([1e-2], 100)
    assert bias[0] == pytest.approx(((a @ (inverse @ a.T @ y - optimum)) ** 2).sum(), rel=1e-5)
    assert variance[0] == pytest.approx(
        ((a @ optimum - y) ** 2).sum() / 100 * np.trace(inverse @ s @ inverse @ s)
    )


def test_infidelity_tends_to_the_squared_s_norm():
    psi = rbm(True, listed=True)
    one, other = np.random.default_rng(0).normal(size=(2, psi.n_parameters))
    norm = Population(psi, system(), BUDGET).squared_norms((one - other)[None])[0]
    errors = [
        abs(
            infidelity(*(state_vector(psi.at(psi.coordinates - eta * d), STATES) for d in (one, other)))
            / eta**2
            / norm
            - 1
        )
        for eta in (1e-3, 1e-5)
    ]
    assert errors[1] < 1e-3 and errors[1] < errors[0] / 20


@pytest.mark.parametrize(("is_complex", "groups"), [(True, 1), (False, 10)])
def test_streamed_scores_match_the_definitions(is_complex, groups, monkeypatch):
    monkeypatch.setattr(held_out, "_BLOCK_SAMPLES", 47)
    psi, batch = rbm(is_complex, groups > 1), random_batch(200, groups, is_complex)
    banks = dict(enumerate(np.random.default_rng(1).normal(size=(2, 5, psi.n_parameters))))
    a, y = dense(psi, batch)
    for key, found in score(psi, batch, banks).items():
        assert found.residual == pytest.approx(((a @ banks[key].T - y[:, None]) ** 2).sum() / 5)
        assert found.variance == pytest.approx(((a @ centred(banks[key]).T) ** 2).sum() / 4)


def test_the_bagging_identity():
    psi, k = rbm(listed=True), 3
    resampler = Resampler(psi, chains(32), validation(psi, 2000), BUDGET)
    scores = resampler.evaluate(lambda step: sweep_updates(step, [1e-2], k), range(120))
    single, bagged = scores["sr", 1e-2], scores["bagged", 1e-2]
    assert bagged.residual < 0.8 * single.residual
    assert bagged.residual == pytest.approx(single.residual - (1 - 1 / k) * single.variance, rel=0.06)
    assert bagged.variance == pytest.approx(single.variance / k, rel=0.15)


def test_fitting_a_state_reaches_its_goal_and_symmetry_caps_it():
    target, start = state_vector(rbm(True), STATES), rbm(True, alpha=2, listed=True)
    assert infidelity(target, state_vector(start, STATES)) > 0.3
    assert infidelity(target, state_vector(fit_state(start, STATES, target, 0.99, 300), STATES)) <= 0.01
    shifts = translations((6,))
    images = [target[np.asarray(system().hilbert.states_to_numbers(STATES[:, t]))] for t in shifts]
    symmetric = start.replace(enumeration=enumerate_space(system().hilbert, shifts))
    assert fidelity_ceiling(symmetric, STATES, target) == pytest.approx(
        np.linalg.norm(np.mean(images, axis=0)) ** 2
    )
