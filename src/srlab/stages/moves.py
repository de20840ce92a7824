"""From the `sampling` section to the moves of the chains."""

from dataclasses import dataclass

import netket as nk

from srlab.config.physics import Factory, Sampling
from srlab.errors import SettingError, require
from srlab.sampling.moves import Moves
from srlab.stages.factories import call_factory

KEY = "sampling.sampler"


def moves_of(sampling: Sampling) -> Moves:
    own = _OwnSampler(sampling.sampler) if sampling.sampler else None
    return Moves(sampling.global_flips, sampling.exchanges == "two_bonds", own)


@dataclass(frozen=True)
class _OwnSampler:
    """Compares by value, so that equal samplers share compiled code."""

    section: Factory

    def __call__(self, hilbert: nk.hilbert.DiscreteHilbert, n_chains: int) -> nk.sampler.MetropolisSampler:
        sampler, key = call_factory(self.section, KEY, hilbert, n_chains=n_chains), f"{KEY}.factory"
        # The others keep more between steps than the positions that a checkpoint stores, or cannot be compiled.
        kind = nk.sampler.MetropolisSampler
        if not isinstance(sampler, kind) or type(sampler) is not kind:
            cause = f"must return a netket.sampler.MetropolisSampler, not a {type(sampler).__name__}"
            raise SettingError(key, f"{cause}; use other samplers in a script, with srlab.VMC")
        require(sampler.hilbert == hilbert, key, f"its sampler must act on {hilbert}")
        require(
            sampler.n_chains == n_chains,
            key,
            f"its sampler must have the {n_chains} chains that it is asked for",
        )
        require(sampler.machine_pow == 2, key, "SR needs samples from |psi|^2, so machine_pow must be 2")
        return sampler
