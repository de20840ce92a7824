import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

from srlab.sampling.exchange import with_quick_moves

SQUARE, CHAIN = nk.graph.Square(4), nk.graph.Chain(6)
FERMIONS = nk.hilbert.SpinOrbitalFermions(16, s=1 / 2, n_fermions_per_spin=(5, 3))


def exchanges(hilbert, graph, **options):
    return nk.sampler.MetropolisExchange(hilbert, graph=graph, n_chains=32, **options)


def log_psi(weights, x):
    return jnp.sin(x @ weights)


def chains(sampler):
    weights = jnp.cos(jnp.arange(sampler.hilbert.size))
    state = sampler.reset(log_psi, weights, sampler.init_state(log_psi, weights, seed=3))
    return sampler.sample(log_psi, weights, state=state, chain_length=8)


@pytest.mark.parametrize(
    "sampler",
    [
        exchanges(nk.hilbert.Spin(0.5, 6, total_sz=0), CHAIN),
        exchanges(nk.hilbert.Spin(0.5, 6, total_sz=3), CHAIN),
        exchanges(nk.hilbert.Spin(1, 16, total_sz=0), SQUARE, d_max=2),
        nk.sampler.MetropolisFermionHop(FERMIONS, graph=SQUARE, n_chains=32),
    ],
    ids=["few pairs", "no move", "spin 1 on 80 pairs", "fermions on 64 pairs"],
)
def test_the_chains_are_netkets(sampler):
    quick = with_quick_moves(sampler)
    assert type(quick.rule) is not type(sampler.rule)
    (found, after), (expected, netkets) = chains(quick), chains(sampler)
    np.testing.assert_array_equal(found, expected)
    assert after.acceptance == netkets.acceptance


def test_a_rule_that_may_move_differently_is_left_alone():
    class Own(nk.sampler.rules.ExchangeRule):
        pass

    hilbert = nk.hilbert.Spin(0.5, 6, total_sz=0)
    weighted = nk.sampler.rules.ExchangeRule(graph=CHAIN, d_max=2, probabilities=[0.9, 0.1])
    for rule in (Own(graph=CHAIN), weighted):
        sampler = nk.sampler.MetropolisSampler(hilbert, rule)
        assert with_quick_moves(sampler) is sampler
