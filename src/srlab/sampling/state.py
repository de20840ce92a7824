"""A user's NetKet state as a wave function and a source of batches."""

from typing import TypeAlias

import jax
import netket as nk
import numpy as np
from jaxtyping import Inexact, Real

from srlab.compute import cores
from srlab.compute.devices import to_host
from srlab.compute.hardware import on_cpu
from srlab.compute.precision import true_float32
from srlab.compute.timing import Stopwatch
from srlab.physics.networks.adapters import apply_function, model_of
from srlab.sampling.batch import MAIN, Batch, Stream
from srlab.sampling.chain_states import Stored, moved_to, restore_chains, same_count, save_chains, seed_of
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.local_energy import local_energies
from srlab.sampling.own_sampler import samples_of
from srlab.sampling.supported import check_operator, check_sampled, check_state
from srlab.sampling.wavefunction import Wavefunction, default_chunk

VariationalState: TypeAlias = nk.vqs.MCState | nk.vqs.FullSumState
_BURN_IN = 20  # sweeps that part a new stream from the chains it was copied from
# Below both of these, a second core saves less than it takes to reach: proposals, and those times P.
_LEAST_SWEEP, _LEAST_WORK = 8192, 5e7


class StateSource:
    """Every stream is a copy of the state with chains of its own, drawn by the user's sampler.

    With `lead`, the main stream is the state itself. Without, the state is only read. A `FullSumState` has one
    batch: every configuration, with its probability.
    """

    def __init__(
        self,
        vstate: VariationalState,
        hamiltonian: nk.operator.AbstractOperator,
        *,
        lead: bool,
        mixed: bool = False,
        seed: int | None = None,
    ):
        check_state(vstate)
        check_operator(hamiltonian, vstate)
        self.vstate, self.hamiltonian = vstate, hamiltonian
        self._sums = isinstance(vstate, nk.vqs.FullSumState)
        self._seed = seed_of(None if self._sums else vstate.sampler_state) if seed is None else seed
        self._lead = lead
        self._copies: dict[Stream, nk.vqs.MCState] = {}
        model, hilbert = model_of(vstate), vstate.hilbert
        self._psi = Wavefunction.create(
            apply_function(model),
            vstate.variables,
            jax.ShapeDtypeStruct((2, hilbert.size), float if self._sums else vstate.sampler.dtype),
            mixed=mixed,
            enumeration=None if self._sums else enumerate_space(hilbert, getattr(model, "invariances", None)),
        )
        self._chunk = self._psi.cpu_chunk() if on_cpu() else default_chunk()

    @property
    def n_samples(self) -> int:
        return self.vstate.hilbert.n_states if self._sums else self.vstate.n_samples

    def wavefunction(self) -> Wavefunction:
        psi = self._psi.with_variables(self.vstate.variables)
        chunk, sweep = self.vstate.chunk_size or self._chunk, self.n_samples * self.vstate.hilbert.size
        is_large = sweep >= _LEAST_SWEEP or sweep * psi.n_parameters >= _LEAST_WORK
        return psi.replace(
            mixed=psi.mixed
            and isinstance(self.hamiltonian, nk.operator.DiscreteOperator),  # or it has no check
            chunk=min(chunk, self._chunk) if on_cpu() else chunk,
            cores=cores.n_spare() if is_large else 1,
        )

    @true_float32()  # NetKet's sampler calls the model itself
    def draw(
        self, psi: Wavefunction, stream: Stream, stopwatch: Stopwatch, n_samples: int | None = None
    ) -> Batch:
        if stream != MAIN:
            check_sampled(self.vstate, "this rule")
        if self._sums:
            with stopwatch("local_energies"):
                return _whole_space(self.vstate, self.hamiltonian)
        with stopwatch("sampling"):
            state = self.vstate if self._lead and stream == MAIN else self._copy(psi, stream, n_samples)
            inputs = samples_of(state, psi)
        if state.sampler.is_exact:  # NetKet calls them one chain, but each sample is independent
            inputs = inputs.reshape(-1, 1, inputs.shape[-1])
        with stopwatch("local_energies"):
            energies = self._local_energies(psi, state, inputs.reshape(-1, inputs.shape[-1]))
        acceptance = getattr(state.sampler_state, "acceptance", None)
        return Batch(
            inputs, energies.reshape(inputs.shape[:2]), 1, 1.0 if acceptance is None else float(acceptance)
        )

    def save(self) -> Stored:
        """The chains of every stream but the state's own, and the seed of streams yet to start."""
        if self._sums:
            return {}
        live = {stream: s for stream, s in self._copies.items() if s.sampler is self.vstate.sampler}
        return {"seed": self._seed, "chains": {str(k): save_chains(s.sampler_state) for k, s in live.items()}}

    def restore(self, stored: Stored) -> None:
        """A stream that was not saved, or had another number of chains, starts anew."""
        self._seed, self._copies = int(stored.get("seed", self._seed)), {}
        for name, chains in stored.get("chains", {}).items():
            if same_count(self.vstate.sampler_state, chains):
                stream = Stream.named(name)
                state = self._copies[stream] = self._new_copy(stream)
                state.sampler_state = restore_chains(state.sampler_state, chains)

    def _local_energies(
        self, psi: Wavefunction, state: nk.vqs.MCState, inputs: Real[np.ndarray, "n sites"]
    ) -> Inexact[np.ndarray, " n"]:
        if isinstance(self.hamiltonian, nk.operator.DiscreteOperator):
            return local_energies(psi, inputs, self.hamiltonian)
        values = to_host(state.local_estimators(self.hamiltonian, chunk_size=self.vstate.chunk_size).data)
        return values.astype(np.promote_types(values.dtype, float)).ravel()

    def _copy(self, psi: Wavefunction, stream: Stream, n_samples: int | None) -> nk.vqs.MCState:
        original = self.vstate
        state = self._copies.get(stream)
        if state is None or state.sampler is not original.sampler:
            state = self._copies[stream] = self._new_copy(stream)
            if not original.sampler.is_exact:
                state.sampler_state = moved_to(state.sampler_state, original.sampler_state)
                state.n_discard_per_chain = 0
                for _ in range(-(-_BURN_IN // state.chain_length)):  # whole batches: nothing new to compile
                    state.reset()
                    samples_of(state, psi)
        state.variables = original.variables
        state.chain_length = -(-(n_samples or original.n_samples) // original.sampler.n_chains)
        state.n_discard_per_chain = original.n_discard_per_chain
        return state

    def _new_copy(self, stream: Stream) -> nk.vqs.MCState:
        return nk.vqs.MCState(
            self.vstate.sampler,
            self.vstate.model,
            variables=self.vstate.variables,
            n_samples=self.vstate.n_samples,
            sampler_seed=stream.seed(self._seed) % 2**31,
        )


def _whole_space(vstate: nk.vqs.FullSumState, hamiltonian: nk.operator.DiscreteOperator) -> Batch:
    vector = vstate.to_array()
    applied, amplitudes = to_host(nk.operator.to_sparse_cached(hamiltonian) @ vector), to_host(vector)
    probabilities = np.abs(amplitudes).astype(float) ** 2
    kept = probabilities != 0  # a node has no local energy, and no weight
    with np.errstate(invalid="ignore"):  # the step reports a NaN
        energies = (applied[kept] / amplitudes[kept]).astype(np.promote_types(applied.dtype, float))
    inputs = to_host(vstate.hilbert.all_states())[kept]
    return Batch(inputs[None], energies[None], probabilities=probabilities[kept] / probabilities.sum())
