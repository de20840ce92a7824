import copy

import jax
import netket as nk
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from states import ISING, SPINS, WIDE, state
from tiers import long

import srlab

pytestmark = pytest.mark.slow


def test_it_leaves_the_state_alone_and_finds_the_energy_variance():
    vstate = state(n_samples=128)
    twin, found = copy.copy(vstate), srlab.diagnose(vstate, ISING, n_validation=20_000)
    np.testing.assert_array_equal(vstate.samples, twin.samples)
    vector, matrix = np.asarray(vstate.to_array()), np.asarray(ISING.to_dense())
    variance = vector @ matrix @ matrix @ vector - (vector @ matrix @ vector) ** 2
    table = found.to_dataframe()
    assert found.no_update_residual == pytest.approx(4 * variance, rel=0.1)
    assert table["shift"].tolist()[-8:] == pytest.approx(np.logspace(-8, -1, 8))
    assert table["shift"][0] < 1e-8  # this batch has next to no noise to filter
    assert (table > 0).all().all() and found.best_shift == table["shift"][table["residual"].idxmin()]
    assert "no update" in str(found) and len(found.plot().get_legend().get_texts()) == 4
    edge = srlab.diagnose(vstate, ISING, shifts=[10, 100, 1000], repeats=2, n_validation=20_000)
    assert edge.best_shift == 10 and edge.at_edge and "edge" in str(edge)


def test_what_one_chain_cannot_estimate_is_blank():
    vstate = state(sampler=nk.sampler.MetropolisLocal(SPINS, n_chains=1))
    found = srlab.diagnose(vstate, ISING, shifts=[1e-2, 1], repeats=2, n_validation=32)
    table = found.to_dataframe()
    assert (table[["residual", "variance"]] > 0).all().all() and table.filter(like="_se").isna().all().all()
    assert "nan" not in str(found) and "±" not in str(found) and f"{table['residual'][0]:.3e}" in str(found)
    assert found.plot().has_data()


def test_a_numpy_samplers_chains_are_left_alone_and_seed_the_result():
    sampler = nk.sampler.MetropolisLocalNumpy(SPINS)
    used, twin = state(sampler=sampler), state(sampler=sampler)
    first, second = (srlab.diagnose(used, ISING, shifts=[1.0], repeats=2, n_validation=32) for _ in range(2))
    assert first.to_dataframe().equals(second.to_dataframe())
    np.testing.assert_array_equal(used.samples, twin.samples)


MODEL = nk.models.ARNNDense(SPINS, layers=1, features=1, kernel_init=WIDE)  # any sampler can draw from it
SHIFT, N, SEEDS = 0.3, 64, 20


@pytest.fixture(scope="module")
def truth():
    """Means over many exact batches. The residual and the variance are summed over all configurations."""
    vstate, configurations = state(MODEL, nk.sampler.ExactSampler(SPINS)), SPINS.all_states()
    start, unravel = ravel_pytree(vstate.parameters)
    logs = jax.jit(
        jax.jacfwd(lambda p: (MODEL.apply({"params": unravel(p)}, configurations),) * 2, has_aux=True)
    )
    features, log_psi = map(np.asarray, logs(start))
    psi = np.exp(log_psi)
    born, target = psi**2 / (psi @ psi), 2 * (np.asarray(ISING.to_dense()) @ psi) / psi
    updates, left_out = [], []
    for drawn in np.random.default_rng(0).choice(len(psi), (1000, N), p=born):
        a = features[drawn] - features[drawn].mean(axis=0)
        y = target[drawn] - target[drawn].mean()
        fit = np.linalg.solve(a.T @ a + N * SHIFT * np.eye(len(start)), a.T)
        updates.append(fit @ y)
        left_out.append(((y - a @ fit @ y) / (1 - 1 / N - np.diag(a @ fit))) ** 2)
    predicted = np.array(updates) @ (features - born @ features).T
    residual = (predicted - (target - born @ target)) ** 2 @ born
    variance = predicted.var(axis=0, ddof=1) @ born
    return {"residual": residual.mean(), "variance": variance, "leave_out": np.mean(left_out)}


@pytest.mark.filterwarnings("ignore::srlab.errors.SamplingWarning")
@pytest.mark.parametrize(
    "kind", ["MetropolisLocal", long("MetropolisLocalNumpy"), "ExactSampler", "ARDirectSampler"]
)
def test_its_error_bars_cover_the_exact_values(kind, truth):
    sampler = getattr(nk.sampler, kind)(SPINS, **({"n_chains": N} if "Metropolis" in kind else {}))
    vstate = state(MODEL, sampler, N)
    # A validation set this small makes most of the error, so bars that left it out would not cover.
    tables = [
        srlab.diagnose(vstate, ISING, shifts=[SHIFT], n_validation=N, seed=seed) for seed in range(SEEDS)
    ]
    rows = [table.to_dataframe().iloc[0] for table in tables]
    assert np.isfinite(rows).all()
    for column, exact in truth.items():
        sigmas = np.abs([(row[column] - exact) / row[f"{column}_se"] for row in rows])
        print(kind, column, (sigmas < 2).sum(), np.median(sigmas))
        assert (sigmas < 2).sum() >= 15, column  # 19 of 20 are expected
        assert np.median(sigmas) > 0.25, column  # 0.67 is expected; less means bars that are too wide
