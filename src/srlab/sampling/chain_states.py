"""Copying, saving and restoring a NetKet sampler's state.

That of a NumPy sampler is a plain object, which changes in place and which Flax cannot serialise.
"""

import copy
import json
import warnings
import zlib
from typing import TypeAlias

import jax
import netket as nk
import numpy as np
from flax import serialization
from jaxtyping import PyTree, Real

from srlab.compute.devices import to_host
from srlab.errors import SamplingWarning

_BURN_IN = 100  # sweeps
Stored = dict[str, PyTree]  # a state dict of Flax
Chains: TypeAlias = nk.sampler.SamplerState


def _is_numpy(chains: Chains) -> bool:
    return isinstance(getattr(chains, "rng", None), np.random.Generator)


def seed_of(chains: Chains) -> int:
    """Follows the state's own seed, so that seeded scripts repeat and unseeded ones differ."""
    if getattr(chains, "log_prob", None) is not None and not _is_numpy(chains):
        unknown = np.full(chains.log_prob.shape, -np.inf, chains.log_prob.dtype)
        chains = chains.replace(log_prob=unknown)  # no checkpoint holds it
    seed = 0
    for leaf in jax.tree.leaves(save_chains(chains) if _is_numpy(chains) else chains):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        seed = zlib.crc32(to_host(jax.random.key_data(leaf) if is_key else leaf).tobytes(), seed)
    return seed


def moved_to(chains: Chains, others: Chains) -> Chains:
    """At the configurations of `others`, with random numbers of its own."""
    if _is_numpy(chains):
        chains = copy.deepcopy(chains)
        chains.σ = others.σ.copy()
        return chains
    return chains.replace(σ=others.σ) if hasattr(chains, "σ") else chains


def save_chains(chains: Chains) -> Stored:
    if not _is_numpy(chains):
        return serialization.to_state_dict(chains)
    generator = json.dumps(chains.rng.bit_generator.state).encode()  # it has integers of 128 bits
    return {
        "σ": chains.σ.copy(),
        "generator": np.frombuffer(generator, np.uint8),
        "moves": np.array([chains.n_steps_proc, chains.n_accepted_proc]),
    }


def restore_chains(like: Chains, stored: Stored) -> Chains:
    if not _is_numpy(like):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sharded data")  # NetKet blames the devices for surplus chains
            return serialization.from_state_dict(like, stored)
    chains = copy.deepcopy(like)
    n = min(len(chains.σ), len(stored["σ"]))
    chains.σ[:n] = stored["σ"][:n]
    chains.rng.bit_generator.state = json.loads(np.asarray(stored["generator"]).tobytes())
    chains.n_steps_proc, chains.n_accepted_proc = map(int, stored["moves"])
    return chains


def same_count(chains: Chains, stored: Stored) -> bool:
    return not (hasattr(chains, "σ") and "σ" in stored) or len(chains.σ) == len(stored["σ"])


def warn_of_other_count(chains: Chains, stored: Stored) -> None:
    if not same_count(chains, stored):
        warnings.warn(
            f"The driver was saved with {len(stored['σ'])} chains and is restored into {len(chains.σ)}. "
            "It will not continue as it would have, and new chains start unequilibrated.",
            SamplingWarning,
            stacklevel=2,
        )


def place_chains(state: nk.vqs.MCState, positions: Real[np.ndarray, "chains sites"]) -> None:
    """Chains repeat where the devices need more than the run had."""
    old = state.sampler_state.σ
    rows = positions[np.arange(len(old)) % len(positions)].astype(old.dtype)
    state.sampler_state = state.sampler_state.replace(σ=jax.device_put(rows, old.sharding))


def burn_in(state: nk.vqs.MCState, sweeps: int = 0) -> None:
    """For chains that come from another density, or from none."""
    if not state.sampler.is_exact:
        state.sample(n_discard_per_chain=max(sweeps, _BURN_IN))
        state.reset()
