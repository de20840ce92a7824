"""Where a driver's batches come from."""

import netket as nk

from srlab.errors import require
from srlab.physics.networks.adapters import model_of
from srlab.rules.settings import check_count, check_positive
from srlab.sampling.pairs.kernel import kernel_of
from srlab.sampling.state import VariationalState
from srlab.sampling.state_samplers import (
    FullSum,
    ReseededChains,
    StateChains,
    StateSampler,
    against_reseeding,
)


def sampler_for(
    vstate: VariationalState,
    hamiltonian: nk.operator.AbstractOperator,
    guided_passes: int | None,
    power: float,
) -> StateSampler:
    check_positive(power, "power")
    require(power <= 2, "power", f"must be at most 2, not {power:g}")
    if guided_passes is not None:
        check_count(guided_passes, "guided_passes", 1)
    has_kernel = kernel_of(model_of(vstate)) and not against_reseeding(vstate, hamiltonian)
    if guided_passes or power != 2 or has_kernel:
        return ReseededChains(vstate, hamiltonian, guided_passes, float(power))
    return own_sampler(vstate, hamiltonian)


def own_sampler(vstate: VariationalState, hamiltonian: nk.operator.AbstractOperator) -> StateSampler:
    return (FullSum if isinstance(vstate, nk.vqs.FullSumState) else StateChains)(vstate, hamiltonian)
