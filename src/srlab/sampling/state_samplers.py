"""Batches from a user's NetKet state: by its own sampler, by srlab's chains, or as a sum over all states.

`StateChains` repeats `MCState.sample`, and sets the same private attributes. A test holds it to NetKet's chains.
"""

from functools import partial
from typing import Any

import jax
import netket as nk
import numpy as np
from jaxtyping import Inexact, PyTree, Real

from srlab.compute import cores
from srlab.compute.devices import to_host
from srlab.compute.precision import true_float32
from srlab.compute.programs.tracing import contains
from srlab.errors import require
from srlab.physics.networks.adapters import Variables, model_of
from srlab.physics.system import System
from srlab.sampling.batch import MAIN, Batch, Stream
from srlab.sampling.chain_states import (
    Stored,
    moved_to,
    place_chains,
    restore_chains,
    same_count,
    save_chains,
    seed_of,
)
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.guided_chains import GuidedChains, guide_for
from srlab.sampling.local_energy import local_energies
from srlab.sampling.metropolis import Machine, advance
from srlab.sampling.moves import USUAL, Moves
from srlab.sampling.pairs.kernel import kernel_of
from srlab.sampling.sampler import Sampler, Samples
from srlab.sampling.state import VariationalState, check_sampled
from srlab.sampling.wavefunction import Wavefunction

_BURN_IN = 20  # sweeps that part a new stream from the chains it was copied from
_LEAST_CHAINS = 8  # on a core


class StateSampler(Sampler):
    """`save` gives what the next batches depend on besides the state itself, as a state dict of Flax."""

    def __init__(self, vstate: VariationalState, hamiltonian: nk.operator.AbstractOperator) -> None:
        self.vstate, self.hamiltonian = vstate, hamiltonian

    @property
    def n_samples(self) -> int:
        return self.vstate.n_samples

    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n inputs"]
    ) -> Inexact[np.ndarray, " n"]:
        return local_energies(psi, inputs, self.hamiltonian)

    def save(self) -> Stored:
        return {}

    def restore(self, stored: Stored) -> None:
        pass


class FullSum(StateSampler):
    """It has one batch: every configuration, with its probability."""

    @property
    def n_samples(self) -> int:
        return self.vstate.hilbert.n_states

    @true_float32()
    def sample(self, psi: Wavefunction, stream: Stream) -> Samples:
        if stream != MAIN:
            check_sampled(self.vstate, "this rule")
        probabilities = np.abs(to_host(self.vstate.to_array())).astype(float) ** 2
        kept = probabilities != 0  # a node has no local energy, and no weight
        inputs = to_host(self.vstate.hilbert.all_states())[kept]
        return Samples(inputs[None], probabilities=probabilities[kept] / probabilities.sum())

    @true_float32()
    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n inputs"]
    ) -> Inexact[np.ndarray, " n"]:
        vector, rows = self.vstate.to_array(), to_host(self.vstate.hilbert.states_to_numbers(inputs))
        applied = to_host(nk.operator.to_sparse_cached(self.hamiltonian) @ vector)
        with np.errstate(invalid="ignore"):  # the step reports a NaN
            return (applied[rows] / to_host(vector)[rows]).astype(np.promote_types(applied.dtype, float))

    def check(self, batch: Batch) -> None:
        """A sum has no chains, and its weights are exact."""

    def check_precision(self, psi: Wavefunction, batch: Batch) -> None:
        """The state's own array is never in single precision."""


class StateChains(StateSampler):
    """Every stream is a copy of the state, whose chains carry their random keys from batch to batch.

    If it `leads`, the main stream is the state itself. Otherwise the state is only read.
    """

    def __init__(
        self,
        vstate: nk.vqs.MCState,
        hamiltonian: nk.operator.AbstractOperator,
        *,
        leads: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__(vstate, hamiltonian)
        self.sizes: dict[Stream, int] = {}  # of the streams whose batches are not the state's size
        self._leads, self._seed = leads, seed_of(vstate.sampler_state) if seed is None else seed
        self._copies: dict[Stream, nk.vqs.MCState] = {}
        self._last = vstate

    def sample(self, psi: Wavefunction, stream: Stream) -> Samples:
        state = self._last = self.vstate if self._leads and stream == MAIN else self._copy(psi, stream)
        inputs = _samples_of(state, psi)
        if state.sampler.is_exact:  # NetKet calls them one chain, but each sample is independent
            inputs = inputs.reshape(-1, 1, inputs.shape[-1])
        acceptance = getattr(state.sampler_state, "acceptance", None)
        return Samples(inputs, acceptance=1.0 if acceptance is None else float(acceptance))

    @true_float32()
    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n inputs"]
    ) -> Inexact[np.ndarray, " n"]:
        """NetKet applies an operator that is not discrete, to the samples last drawn."""
        if isinstance(self.hamiltonian, nk.operator.DiscreteOperator):
            return super().local_energies(psi, inputs)
        values = to_host(
            self._last.local_estimators(self.hamiltonian, chunk_size=self.vstate.chunk_size).data
        )
        return values.astype(np.promote_types(values.dtype, float)).ravel()

    def snapshot(self) -> tuple[PyTree, Stored]:
        return self.vstate.sampler_state, self.save()

    def rewind(self, snapshot: Any) -> None:
        self.vstate.sampler_state, stored = snapshot
        self.vstate.reset()
        self.restore(stored)

    def save(self) -> Stored:
        """With the seed of the streams yet to start."""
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

    def _copy(self, psi: Wavefunction, stream: Stream) -> nk.vqs.MCState:
        original = self.vstate
        state = self._copies.get(stream)
        if state is None or state.sampler is not original.sampler:
            state = self._copies[stream] = self._new_copy(stream)
            if not original.sampler.is_exact:
                state.sampler_state = moved_to(state.sampler_state, original.sampler_state)
                state.n_discard_per_chain = 0
                for _ in range(-(-_BURN_IN // state.chain_length)):  # whole batches: nothing new to compile
                    state.reset()
                    _samples_of(state, psi)
        state.variables = original.variables
        state.chain_length = -(-self.sizes.get(stream, original.n_samples) // original.sampler.n_chains)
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


class ReseededChains(StateSampler):
    """A config's chains, guided, flatter or a kernel's, with the state's moves unless the kernel has its own.

    The state's own chains follow the main stream.
    """

    def __init__(
        self,
        vstate: nk.vqs.MCState,
        hamiltonian: nk.operator.AbstractOperator,
        passes: int | None,
        power: float,
    ) -> None:
        super().__init__(vstate, hamiltonian)
        self._passes, self._power, self._seed = passes, power, seed_of(getattr(vstate, "sampler_state", None))
        self._begin()

    def sample(self, psi: Wavefunction, stream: Stream) -> Samples:
        if self._shape[0] is not self.vstate.sampler or self._shape[1] != self.n_samples:
            self._seed = MAIN.seed(self._seed, sum(self._chains.draws.values()))
            self._begin()
        self._chains.start = self._chains.positions.get(str(MAIN), self._chains.start)  # for a new stream
        samples = self._chains.sample(psi, stream)
        if stream == MAIN:
            place_chains(self.vstate, self._born_distributed(samples))
        return samples

    def snapshot(self) -> tuple[object, ...]:
        return self._chains.snapshot()

    def rewind(self, snapshot: Any) -> None:
        self._chains.rewind(snapshot)

    def save(self) -> Stored:
        positions, draws, weights = self._chains.snapshot()
        return {"seed": self._seed, "positions": positions, "draws": draws, "guide": weights}

    def restore(self, stored: Stored) -> None:
        self._seed, positions = int(stored.get("seed", self._seed)), stored.get("positions", {})
        self._begin()
        if positions and all(len(each) == self.vstate.sampler.n_chains for each in positions.values()):
            draws = {name: int(count) for name, count in stored["draws"].items()}
            self._chains.rewind((dict(positions), draws, stored["guide"]))

    def _begin(self) -> None:
        vstate, key = self.vstate, "guided_passes" if self._passes else "power"
        require(not (cause := against_reseeding(vstate, self.hamiltonian)), key, cause)
        sampler, system = vstate.sampler, System(self.hamiltonian)
        self._shape, moves = (sampler, self.n_samples), Moves(sampler=lambda *_: sampler)
        moves = USUAL if kernel_of(model_of(vstate)) and not self._passes else moves
        layout = Layout(
            sampler.n_chains,
            vstate.chain_length,
            burn_in=_BURN_IN,
            moves=moves,
            power=self._power,
            is_fitted=True,
        )
        self._chains = Chains(system, layout, self._seed, to_host(vstate.sampler_state.σ))
        if self._passes:
            guide = guide_for(system, moves if hasattr(sampler.rule, "clusters") else USUAL, False)
            self._chains = GuidedChains(self._chains, guide, self._passes, None)

    def _born_distributed(self, samples: Samples) -> Real[np.ndarray, "chains sites"]:
        """So that `expect` starts from |psi|^2, and not from a flatter density."""
        inputs, weights = samples.inputs, samples.probabilities
        if weights is None:
            return inputs[:, -1]
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(len(inputs)) + 0.5) / len(inputs))
        return inputs.reshape(-1, inputs.shape[-1])[np.minimum(chosen, len(weights) - 1)]


def against_reseeding(vstate: VariationalState, hamiltonian: nk.operator.AbstractOperator) -> str:
    """Why `ReseededChains` cannot stand in for the state's own. Empty if they can."""
    if type(getattr(vstate, "sampler", None)) is not nk.sampler.MetropolisSampler:
        return "needs an MCState with a plain Metropolis sampler"
    if vstate.sampler.reset_chains:
        return "keeps its chains, so the sampler cannot have reset_chains"
    return "" if isinstance(hamiltonian, nk.operator.DiscreteOperator) else "needs a discrete operator"


@true_float32()  # NetKet's other samplers call the model themselves
def _samples_of(state: nk.vqs.MCState, psi: Wavefunction) -> Real[np.ndarray, "chains length sites"]:
    """`state.samples`, drawn now unless the state holds some."""
    if state._samples is None and _is_plain(state):
        chunk, n_chains = min(psi.chunk, state.sampler.chunk_size or psi.chunk), state.sampler.n_chains
        empty = psi.bare().replace(variables={}, mixed=psi.mixed, chunk=chunk)
        machine = Machine(state._sampler_model, jax.tree.structure(empty))
        most = min(psi.cores, n_chains // _LEAST_CHAINS)
        n_cores = max((n for n in range(2, most + 1) if n_chains % n == 0), default=1)
        drawn = cores.spread(
            (machine, jax.tree.structure(state.sampler)), partial(_draw, state, machine), n_cores
        )
        state._sampler_state_previous = state.sampler_state
        state._samples, state.sampler_state = drawn
    return to_host(state.samples)


def _is_plain(state: nk.vqs.MCState) -> bool:
    """Another sampler, or a state that samples in its own way, may ask more of the model than log psi."""
    hooks = ("sample", "samples", "_sampler_model", "_sampler_variables")
    is_unchanged = all(getattr(type(state), hook) is getattr(nk.vqs.MCState, hook) for hook in hooks)
    return is_unchanged and type(state.sampler) is nk.sampler.MetropolisSampler


def _draw(state: nk.vqs.MCState, machine: Machine, n_cores: int) -> PyTree:
    sampler, parameters, chains = state.sampler.replace(chunk_size=None), state.variables, state.sampler_state
    if n_cores > 1 and contains(
        _moves.trace(sampler, machine, parameters, chains).jaxpr.jaxpr, "pure_callback"
    ):
        n_cores = 1  # XLA would gather all chains for each call
    sweeps = np.ones(state.chain_length, int)
    sweeps[0] += state.n_discard_per_chain
    sampler, parameters = cores.placed((sampler, parameters), n_cores)
    chains = cores.placed(chains, n_cores, sampler.n_chains)
    with cores.on_cores(n_cores):
        drawn = advance(sampler, machine, parameters, sampler.reset(machine, parameters, chains), sweeps)
    return cores.returned(drawn) if n_cores > 1 else drawn


@partial(jax.jit, static_argnums=1)
def _moves(
    sampler: nk.sampler.MetropolisSampler,
    machine: Machine,
    parameters: Variables,
    chains: nk.sampler.SamplerState,
) -> PyTree:
    """Tracing this first also keeps a table that a rule builds on first use on JAX's own device."""
    rule, arguments = sampler.rule, (sampler, machine, parameters, chains)
    restarted = rule.random_state(*arguments, chains.rng) if sampler.reset_chains else None
    return restarted, rule.reset(*arguments), rule.transition(*arguments, chains.rng, chains.σ)
