"""A user's NetKet `MCState` as a wave function and a source of batches."""

import zlib

import jax
import netket as nk

from srlab.devices import to_host
from srlab.errors import InputError
from srlab.models.adapters import apply_function
from srlab.sampling.batch import MAIN, Batch, Stream
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.local_energy import local_energies
from srlab.sampling.wavefunction import Wavefunction
from srlab.timing import Stopwatch

_BURN_IN = 20  # sweeps that part a new stream from the chains it was copied from


class StateSource:
    """Every stream is a copy of the state with chains of its own, drawn by the user's sampler.

    With `lead`, the main stream is the state itself. Without, the state is only read.
    """

    def __init__(
        self,
        vstate: nk.vqs.MCState,
        hamiltonian: nk.operator.DiscreteOperator,
        *,
        lead: bool,
        mixed: bool = False,
        seed: int | None = None,
    ):
        _check(vstate, hamiltonian)
        self.vstate, self.hamiltonian = vstate, hamiltonian
        self._seed = _seed_of(vstate.sampler_state) if seed is None else seed
        self._lead = lead
        self._copies: dict[Stream, nk.vqs.MCState] = {}
        model, hilbert = vstate.model, vstate.hilbert
        self._psi = Wavefunction.create(
            apply_function(model),
            vstate.variables,
            jax.ShapeDtypeStruct((2, hilbert.size), vstate.sampler.dtype),
            chunk=vstate.chunk_size,
            mixed=mixed,
            enumeration=enumerate_space(hilbert, getattr(model, "invariances", None)),
        )

    @property
    def n_samples(self) -> int:
        return self.vstate.n_samples

    def wavefunction(self) -> Wavefunction:
        return self._psi.with_variables(self.vstate.variables)

    def draw(
        self, psi: Wavefunction, stream: Stream, stopwatch: Stopwatch, n_samples: int | None = None
    ) -> Batch:
        with stopwatch("sampling"):
            state = self.vstate if self._lead and stream == MAIN else self._copy(stream, n_samples)
            inputs = to_host(state.samples)
        with stopwatch("local_energies"):
            energies = local_energies(psi, inputs.reshape(-1, inputs.shape[-1]), self.hamiltonian)
        acceptance = getattr(state.sampler_state, "acceptance", None)
        return Batch(
            inputs, energies.reshape(inputs.shape[:2]), 1, 1.0 if acceptance is None else float(acceptance)
        )

    def _copy(self, stream: Stream, n_samples: int | None) -> nk.vqs.MCState:
        original = self.vstate
        state = self._copies.get(stream)
        if state is None or state.sampler is not original.sampler:
            state = self._copies[stream] = nk.vqs.MCState(
                original.sampler,
                original.model,
                variables=original.variables,
                n_samples=original.n_samples,
                sampler_seed=stream.seed(self._seed) % 2**31,
            )
            if not original.sampler.is_exact:
                if hasattr(state.sampler_state, "σ"):
                    state.sampler_state = state.sampler_state.replace(σ=original.sampler_state.σ)
                for _ in range(-(-_BURN_IN // state.chain_length)):  # whole batches: nothing new to compile
                    state.sample(n_discard_per_chain=0)
        state.variables = original.variables
        state.chain_length = -(-(n_samples or original.n_samples) // original.sampler.n_chains)
        state.n_discard_per_chain = original.n_discard_per_chain
        return state


def _seed_of(sampler_state: nk.sampler.SamplerState) -> int:
    """Follows the state's own seed, so that seeded scripts repeat and unseeded ones differ."""
    seed = 0
    for leaf in jax.tree.leaves(sampler_state):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        seed = zlib.crc32(to_host(jax.random.key_data(leaf) if is_key else leaf).tobytes(), seed)
    return seed


def _check(vstate: nk.vqs.MCState, hamiltonian: nk.operator.DiscreteOperator) -> None:
    if type(vstate) is nk.vqs.MCMixedState or not isinstance(vstate, nk.vqs.MCState):
        raise InputError(
            f"srlab needs a netket.vqs.MCState, not a {type(vstate).__name__}; "
            "to sample without Markov chains, give it netket.sampler.ExactSampler"
        )
    if not isinstance(hamiltonian, nk.operator.DiscreteOperator):
        raise InputError(f"srlab needs a discrete NetKet operator, not a {type(hamiltonian).__name__}")
    if hamiltonian.hilbert != vstate.hilbert:
        raise InputError(
            f"the operator acts on {hamiltonian.hilbert} but the state lives in {vstate.hilbert}"
        )
    if vstate.sampler.machine_pow != 2:
        raise InputError("SR needs samples from |psi|^2, so the sampler's machine_pow must be 2")
    if vstate.mutable:
        raise InputError("models with mutable state, such as batch normalisation, are not supported")
    if vstate.n_samples < 2:
        raise InputError("SR needs at least 2 samples per batch")
