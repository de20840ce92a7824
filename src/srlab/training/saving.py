"""A serialised driver's chains, which NetKet alone would not continue as they were."""

from flax import serialization

from srlab.sampling.chain_states import Stored, restore_chains, save_chains, warn_of_other_count
from srlab.sampling.state import VariationalState
from srlab.sampling.state_samplers import StateSampler

_STREAMS, _CHAINS = "streams", "sampler_state"


def with_chains(stored: Stored, sampler: StateSampler) -> Stored:
    """NetKet stores the chains as they were before the batch that the state holds. The next step starts after it."""
    if _CHAINS in stored["state"]:
        stored["state"][_CHAINS] = save_chains(sampler.vstate.sampler_state)
    return stored | {_STREAMS: sampler.save()}


def without_chains(stored: Stored, vstate: VariationalState) -> Stored:
    """NetKet is left to restore the chains that are there already."""
    prepared = {key: value for key, value in stored.items() if key != _STREAMS}
    if _CHAINS in stored["state"]:
        prepared["state"] = stored["state"] | {_CHAINS: serialization.to_state_dict(vstate.sampler_state)}
    return prepared


def restore(stored: Stored, sampler: StateSampler) -> None:
    if _CHAINS in stored["state"]:
        vstate, chains = sampler.vstate, stored["state"][_CHAINS]
        warn_of_other_count(vstate.sampler_state, chains)
        vstate.sampler_state = restore_chains(vstate.sampler_state, chains)
    sampler.restore(stored.get(_STREAMS, {}))
