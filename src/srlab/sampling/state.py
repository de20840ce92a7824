"""A user's NetKet state as a wave function, and the states that srlab refuses. docs/own-model.md has the same list."""

from typing import TypeAlias

import jax
import netket as nk

from srlab.compute import cores
from srlab.compute.hardware import on_cpu
from srlab.errors import InputError
from srlab.physics.networks.adapters import apply_function, model_of
from srlab.physics.networks.local_updates import updater_of
from srlab.physics.networks.projection import n_passes
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.pairs.kernel import kernel_of
from srlab.sampling.wavefunction import Wavefunction

VariationalState: TypeAlias = nk.vqs.MCState | nk.vqs.FullSumState
# Below both of these, a second core saves less than it takes to reach: proposals, and those times P.
_LEAST_SWEEP, _LEAST_WORK = 8192, 5e7


def template_of(vstate: VariationalState, mixed: bool = False) -> Wavefunction:
    """What does not change as the state trains."""
    model, hilbert, sums = model_of(vstate), vstate.hilbert, isinstance(vstate, nk.vqs.FullSumState)
    psi = Wavefunction.create(
        apply_function(model),
        vstate.variables,
        jax.ShapeDtypeStruct((2, hilbert.size), float if sums else vstate.sampler.dtype),
        mixed=mixed,
        enumeration=None if sums else enumerate_space(hilbert, getattr(model, "invariances", None)),
        updates=None if sums else updater_of(model),
        kernel=None if sums else kernel_of(model),
    )
    chunk = psi.cpu_chunk() if on_cpu() and not psi.kernel else psi.chunk
    return psi.replace(chunk=max(8, chunk // n_passes(psi.apply)))


def wavefunction_of(
    template: Wavefunction, vstate: VariationalState, hamiltonian: nk.operator.AbstractOperator
) -> Wavefunction:
    """Only under a discrete operator can single precision and local updates be checked."""
    is_discrete = isinstance(hamiltonian, nk.operator.DiscreteOperator)
    n_samples = vstate.hilbert.n_states if isinstance(vstate, nk.vqs.FullSumState) else vstate.n_samples
    chunk, sweep = vstate.chunk_size or template.chunk, n_samples * vstate.hilbert.size
    is_large = sweep >= _LEAST_SWEEP or sweep * template.n_parameters >= _LEAST_WORK
    return template.with_variables(vstate.variables).replace(
        mixed=template.mixed and is_discrete,
        updates=template.updates if is_discrete else None,
        kernel=template.kernel if is_discrete else None,
        chunk=min(chunk, template.chunk) if on_cpu() else chunk,
        cores=cores.n_spare() if is_large else 1,
    )


def check_state(vstate: nk.vqs.VariationalState) -> None:
    if isinstance(vstate, nk.vqs.MCMixedState):
        raise InputError("srlab needs a pure state: its regression is not that of a density matrix")
    if not isinstance(vstate, nk.vqs.MCState | nk.vqs.FullSumState):
        raise InputError(f"srlab needs a netket.vqs.MCState or FullSumState, not a {type(vstate).__name__}")
    if vstate.mutable:
        raise InputError(
            "models with mutable state, such as batch normalisation, are not supported: "
            "SR needs an amplitude to depend on its own configuration alone"
        )
    if isinstance(vstate, nk.vqs.MCState):
        if vstate.sampler.machine_pow != 2:
            raise InputError("SR needs samples from |psi|^2, so the sampler's machine_pow must be 2")
        if vstate.n_samples < 2:
            raise InputError("SR needs at least 2 samples per batch")


def check_operator(hamiltonian: nk.operator.AbstractOperator, vstate: nk.vqs.VariationalState) -> None:
    name = type(hamiltonian).__name__
    if not isinstance(hamiltonian, nk.operator.AbstractOperator):
        raise InputError(f"srlab needs a NetKet operator, discrete or continuous, not a {name}")
    if hamiltonian.hilbert != vstate.hilbert:
        raise InputError(
            f"the operator acts on {hamiltonian.hilbert} but the state lives in {vstate.hilbert}"
        )
    if isinstance(vstate, nk.vqs.FullSumState) and not hasattr(hamiltonian, "to_sparse"):
        raise InputError(
            f"a FullSumState needs the operator as a sparse matrix, and a {name} has no to_sparse"
        )


def check_sampled(vstate: nk.vqs.VariationalState, user: str) -> None:
    if isinstance(vstate, nk.vqs.FullSumState):
        raise InputError(
            f"{user} compares independent batches, and a FullSumState has no sampling noise to compare. "
            "Use an MCState with netket.sampler.ExactSampler"
        )
