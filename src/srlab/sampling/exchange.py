"""NetKet's exchange moves, from the same random numbers, in a form that a CPU vectorises over the chains."""

import jax
import jax.numpy as jnp
import netket as nk
from jax.lax import population_count
from jaxtyping import Bool, Float, Int, UInt32

from srlab.compute.hardware import on_cpu
from srlab.compute.programs.fusion import apart, stored

Spins = Int[jax.Array, "chains sites"]
_BITS = 32


def with_quick_moves(sampler: nk.sampler.MetropolisSampler) -> nk.sampler.MetropolisSampler:
    """A sampler with the same chains. A subclass of the rule, or one with weights, stays as it is."""
    rule, rules = sampler.rule, nk.sampler.rules
    is_plain = type(rule) in (rules.ExchangeRule, rules.FermionHopRule) and rule.probabilities is None
    if is_plain and on_cpu() and jnp.issubdtype(sampler.dtype, jnp.integer):
        return sampler.replace(rule=_Exchange(rule.clusters))
    return sampler


class _Exchange(nk.sampler.rules.MetropolisRule):
    """Swaps one of the pairs whose sites differ, each with the same probability."""

    pairs: Int[jax.Array, "pairs 2"]

    def __init__(self, pairs: Int[jax.Array, "pairs 2"]) -> None:
        self.pairs = pairs

    def transition(
        self, sampler: object, machine: object, parameters: object, state: object, key: jax.Array, x: Spins
    ) -> tuple[Spins, Float[jax.Array, " chains"]]:
        by_site = x.T
        words = _packed(stored(self._differ(by_site)))
        n_moves = population_count(words).sum(axis=0, dtype=jnp.int32)
        # As `jax.random.choice` draws from a mask.
        uniform = jax.vmap(lambda k: jax.random.uniform(k, (), jnp.float32))(jax.random.split(key, len(x)))
        rank = jnp.ceil(n_moves.astype(jnp.float32) * (1 - uniform)).astype(jnp.uint32)
        first, second = self.pairs[_place_of_bit(words, rank)].T
        sites = jnp.arange(x.shape[1])[:, None]
        to_first, to_second = _at(by_site, second), _at(by_site, first)
        swapped = apart(
            lambda: jnp.where(sites == first, to_first, jnp.where(sites == second, to_second, by_site))
        )
        n_back = self._differ(swapped).sum(axis=0, dtype=jnp.int32)
        return swapped.T, jnp.log(n_moves.astype(float)) - jnp.log(n_back.astype(float))

    def _differ(self, by_site: Int[jax.Array, "sites chains"]) -> Bool[jax.Array, "pairs chains"]:
        return by_site[self.pairs[:, 0]] != by_site[self.pairs[:, 1]]


def _at(rows: Int[jax.Array, "n chains"], index: Int[jax.Array, " chains"]) -> Int[jax.Array, " chains"]:
    return jnp.take_along_axis(rows, index[None], axis=0)[0]


def _packed(flags: Bool[jax.Array, "n chains"]) -> UInt32[jax.Array, "words chains"]:
    bits = jnp.pad(flags, ((0, -len(flags) % _BITS), (0, 0))).reshape(-1, _BITS, flags.shape[1])
    return (bits.astype(jnp.uint32) << jnp.arange(_BITS, dtype=jnp.uint32)[:, None]).sum(1, dtype=jnp.uint32)


def _place_of_bit(
    words: UInt32[jax.Array, "words chains"], rank: UInt32[jax.Array, " chains"]
) -> Int[jax.Array, " chains"]:
    """Of the set bit with this rank, counted from 1. Rank 0 gives place 0."""
    counts = population_count(words)
    is_before = jax.lax.associative_scan(jnp.add, counts) < rank
    index = is_before.sum(axis=0, dtype=jnp.uint32)
    rank -= jnp.where(is_before, counts, 0).sum(axis=0, dtype=jnp.uint32)
    word, place = _at(words, index), index * _BITS
    for half in (16, 8, 4, 2, 1):
        below = population_count(word & (2**half - 1))
        is_above = below < rank
        rank, word = jnp.where(is_above, rank - below, rank), jnp.where(is_above, word >> half, word)
        place += is_above.astype(jnp.uint32) * half
    return place
