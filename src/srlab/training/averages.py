"""The logged energy, and its moving average over steps, as `VMC_SR` defines them."""

from typing import TypeAlias

import netket as nk
import numpy as np
from flax import serialization
from jaxtyping import Inexact

from srlab.sampling import statistics
from srlab.sampling.batch import Batch
from srlab.sampling.chain_states import Stored
from srlab.sampling.state import VariationalState

Average: TypeAlias = nk.stats.OnlineStats | None
_WINDOW, _MAX_LAG = 50, 32  # samples of one chain


def energy(batch: Batch, vstate: VariationalState) -> nk.stats.Stats:
    """NetKet's own statistics wherever they apply, so that the log is that of `VMC_SR`."""
    if batch.probabilities is None:
        return nk.stats.statistics(_by_chain(batch, vstate))
    if not isinstance(vstate, nk.vqs.FullSumState):
        mean, error, variance = statistics.energy(batch)
        return nk.stats.Stats(mean if np.iscomplexobj(batch.local_energies) else mean.real, error, variance)
    values = batch.local_energies.ravel()
    mean = batch.probabilities @ values
    return nk.stats.Stats(mean, 0.0, batch.probabilities @ np.abs(values - mean) ** 2)


def moving_average(last: Average, batch: Batch, vstate: VariationalState) -> Average:
    """None where one step's chains are long enough to judge, and for samples with weights."""
    if batch.probabilities is not None or vstate.chain_length >= _WINDOW:
        return None
    values = _by_chain(batch, vstate)
    if last is not None and last.n_chains != len(values):
        last = None
    decay = float(np.clip(1 - vstate.chain_length / _WINDOW, 0.5, 0.99))
    return nk.stats.online_statistics(values, last, decay=decay, max_lag=_MAX_LAG)


def restore_average(stored: Stored | None) -> Average:
    if stored is None:
        return None
    empty = nk.stats.OnlineStats(1, float, max_lag=_MAX_LAG)  # its arrays are all replaced
    return serialization.from_state_dict(empty, stored).replace(max_lag=_MAX_LAG)


def _by_chain(batch: Batch, vstate: VariationalState) -> Inexact[np.ndarray, "chains length"]:
    """To NetKet, an exact sampler's samples are one chain on each device."""
    return batch.local_energies.reshape(
        vstate.sampler.n_chains if vstate.sampler.is_exact else batch.n_units, -1
    )
