"""The NetKet states and operators that srlab refuses, and why. docs/own-model.md has the same list."""

import netket as nk

from srlab.errors import InputError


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
