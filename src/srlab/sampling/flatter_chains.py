"""Chains on as flat a power of |psi| as their weights allow."""

from dataclasses import replace

import netket as nk
import numpy as np

from srlab.sampling.batch import MAIN, Stream
from srlab.sampling.chain_states import Stored
from srlab.sampling.sampler import Samples
from srlab.sampling.state_samplers import ReseededChains
from srlab.sampling.wavefunction import Wavefunction

_EFFECTIVE_SHARE = 0.4
_LEAST_POWER = 1.0
_RATE, _MOST_FACTOR = 0.1, 4.0  # the chains must keep up with their density


class FlatterChains(ReseededChains):
    """For weights that are log-normal, the logarithm of the effective share goes as (2 - power)^2 times the sites."""

    def __init__(self, vstate: nk.vqs.MCState, hamiltonian: nk.operator.AbstractOperator) -> None:
        super().__init__(vstate, hamiltonian, None, max(_LEAST_POWER, 2 - 1.5 / vstate.hilbert.size**0.5))

    def sample(self, psi: Wavefunction, stream: Stream) -> Samples:
        self._chains.layout = replace(self._chains.layout, power=self._power)
        samples = super().sample(psi, stream)
        if stream == MAIN and (weights := samples.probabilities) is not None and np.isfinite(weights).all():
            lost = max(np.log(len(weights) * weights @ weights), np.finfo(float).eps)
            factor = np.clip(-np.log(_EFFECTIVE_SHARE) / lost, 1 / _MOST_FACTOR, _MOST_FACTOR)
            self._power = max(_LEAST_POWER, float(2 - (2 - self._power) * factor**_RATE))
        return samples

    def save(self) -> Stored:
        return super().save() | {"power": self._power}

    def restore(self, stored: Stored) -> None:
        self._power = float(stored.get("power", self._power))
        super().restore(stored)
