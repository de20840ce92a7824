"""Chains under a power of |psi| below 2, and their weights, against exact sums and dense solves."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from commands import TINY, query, run_here
from numerics import random_batch, rbm, rbm_jacobian, rbm_vector, ridge, rule_step, system
from scipy.stats import chisquare

from srlab.errors import InputError, SamplingWarning
from srlab.experiments.catalog import load
from srlab.sampling.batch import MAIN, Batch, pool
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.guided_chains import GuidedChains, guide_for
from srlab.sampling.moves import USUAL
from srlab.sampling.statistics import check_chains, energy

TRAIN = ["experiment=train", "system.field=1"]


def weighted(n, is_complex=False, seed=0):
    """In chains of four."""
    flat, weights = random_batch(n, 1, is_complex, seed), np.random.default_rng(seed).exponential(size=n)
    flat.inputs[1::4] = flat.inputs[::4]
    shape = (n // 4, 4)
    return Batch(
        flat.inputs.reshape(*shape, -1), flat.local_energies.reshape(shape), 1, 1.0, weights / weights.sum()
    )


def fit(psi, batch, weights, shift):
    """The update, and its residual on every sample."""
    o, e = rbm_jacobian(psi, batch.flat_inputs), 2 * batch.local_energies.ravel()
    o, e = o - np.average(o, 0, weights), e - np.average(e, 0, weights)
    a, y = np.sqrt(weights)[:, None] * o, np.sqrt(weights) * e
    update = ridge(np.vstack([a.real, a.imag]), np.concatenate([y.real, y.imag]), shift)
    return update, o @ update - e


@pytest.mark.parametrize("is_guided", [False, True])
def test_chains_follow_the_power_and_weights_restore_the_energy(is_guided):
    model, psi, n = system(), rbm(), 8000
    states = np.asarray(model.hilbert.all_states())
    psi = psi.with_variables(jax.tree.map(lambda leaf: 1.5 * leaf, psi.variables))
    vector = rbm_vector(psi, states)
    chains = Chains(model, Layout(n, burn_in=8, power=1.2), 0)
    if is_guided:
        chains = GuidedChains(chains, guide_for(model, USUAL, True), 3, None)
    batch = chains.draw(psi, MAIN)

    counts = np.bincount(model.hilbert.states_to_numbers(batch.flat_inputs), minlength=len(states))
    assert chisquare(counts, n * vector**1.2 / (vector**1.2).sum()).pvalue > 1e-3
    born, local = vector**2 / (vector @ vector), model.sparse @ vector / vector
    mean, error, variance = energy(batch)
    assert abs(mean - born @ local) < 4 * error < abs(batch.local_energies.mean() - born @ local)
    assert variance == pytest.approx(born @ (local - born @ local) ** 2, rel=0.1)


def test_equal_weights_give_the_plain_statistics():
    batch = weighted(24, True)
    equal, plain = (replace(batch, probabilities=p) for p in (np.full(24, 1 / 24), None))
    np.testing.assert_allclose(energy(equal), energy(plain))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n", [24, 200])
def test_pooled_split_and_left_out_samples_keep_their_weights(n, is_complex):
    psi, parts = rbm(is_complex), [weighted(n // 2, is_complex, seed) for seed in (0, 1)]
    batch, weights = pool(parts), np.concatenate([part.probabilities for part in parts]) / 2
    problem = rule_step(psi, batch).problem()
    np.testing.assert_allclose(problem.solve(1e-3), fit(psi, batch, weights, 1e-3)[0], atol=1e-8)
    for half, part in zip(problem.split(n // 2), parts, strict=True):
        np.testing.assert_allclose(half.solve(1e-3), fit(psi, part, part.probabilities, 1e-3)[0], atol=1e-8)
    chains = np.eye(n // 4).repeat(4, axis=1)
    scores = [out * weights @ abs(fit(psi, batch, (1 - out) * weights, 1e-3)[1]) ** 2 for out in chains]
    assert problem.leave_out(1e-3) == pytest.approx(sum(scores), rel=1e-6)


def test_weights_that_leave_few_samples_give_a_warning():
    weights = np.full(40, 0.1 / 39)
    weights[0] = 0.9
    with pytest.warns(SamplingWarning, match="power of the sampling"):
        check_chains(replace(weighted(40), probabilities=weights))


@pytest.mark.parametrize(
    "overrides", [["sampling.power=0"], ["sampling.power=2.5"], ["sampling.power=1", "system.field=[1,2]"]]
)
def test_bad_powers_are_refused(overrides):
    with pytest.raises(InputError, match=r"sampling\.power"):
        load(TINY, [*TRAIN, *overrides])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::srlab.errors.SamplingWarning")
def test_training_finds_the_ground_state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_here(TINY, *TRAIN, "sampling.power=1", "sampling.n_samples=64", "train.steps=150")

    def logged(key):
        return np.ravel(query(tmp_path, f"SELECT value FROM metrics WHERE key = '{key}' ORDER BY step"))

    assert abs(np.median(logged("relative_error")[-20:])) < 5e-3
    assert 10 < np.median(logged("effective_samples")) < 60
