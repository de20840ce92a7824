"""The runners' source of batches: NetKet's Metropolis sampler on srlab's chunked forward pass."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from srlab.compute.devices import pad_rows, shard, to_host
from srlab.compute.hardware import n_devices
from srlab.compute.precision import require_x64, true_float32
from srlab.compute.timing import Stopwatch
from srlab.physics.system import System
from srlab.sampling.batch import Batch, Stream
from srlab.sampling.exchange import with_quick_moves
from srlab.sampling.local_energy import local_energies
from srlab.sampling.moves import USUAL, Moves, metropolis
from srlab.sampling.wavefunction import Wavefunction, log_psi

Positions = Real[np.ndarray, "chains sites"]
Conditioned = tuple[Wavefunction, Float[jax.Array, " chains"] | None, float]  # each chain's field, the power
_LEAST_LOG_WEIGHT = -100.0  # centring divides by the weights


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of a batch. A family divides its chains evenly between `fields`."""

    n_chains: int
    length: int = 1
    fields: Float[np.ndarray, " fields"] | None = None
    sweeps: int = 1  # between two samples of a chain
    burn_in: int = 0  # sweeps before a stream's first sample
    moves: Moves = USUAL
    power: float = 2.0  # of |psi| in the chains' density; weights make up the difference to 2

    @property
    def chain_fields(self) -> Float[np.ndarray, " chains"] | None:
        return None if self.fields is None else np.repeat(self.fields, self.n_chains // len(self.fields))


class Chains:
    """Independent, persistent streams. Their whole state is `positions` and `draws`.

    A new stream begins at `start`, configurations from a nearby state, or else at random ones.
    """

    def __init__(self, system: System, layout: Layout, seed: int, start: Positions | None = None) -> None:
        require_x64()  # the seeds have 63 bits
        self.system, self.layout, self.seed, self.start = system, layout, seed, start
        self.positions: dict[str, Positions] = {}
        self.draws: dict[str, int] = {}

    @property
    def n_samples(self) -> int:
        return self.layout.n_chains * self.layout.length

    def draw(self, psi: Wavefunction, stream: Stream, stopwatch: Stopwatch) -> Batch:
        layout, name = self.layout, str(stream)
        fields = layout.chain_fields
        with stopwatch("sampling"):
            count = self.draws.get(name, 0)
            positions = self.positions[name] if count else self._first_positions(stream)
            sweeps = np.full(layout.length, layout.sweeps)
            sweeps[0] += 0 if count else layout.burn_in
            inputs, acceptance = self._advance(psi, positions, stream.seed(self.seed, count), sweeps)
            self.positions[name], self.draws[name] = inputs[:, -1], count + 1
            weights = None if layout.power == 2 else _weights(psi, inputs, layout.power)
            if fields is not None:
                inputs = np.dstack([inputs, np.repeat(fields[:, None], layout.length, axis=1)])
        with stopwatch("local_energies"):
            energies = self.local_energies(psi, inputs.reshape(self.n_samples, -1))
        n_groups = 1 if layout.fields is None else len(layout.fields)
        return Batch(inputs, energies.reshape(inputs.shape[:2]), n_groups, acceptance, weights)

    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n inputs"]
    ) -> Inexact[np.ndarray, " n"]:
        return local_energies(psi, inputs, self.system.hamiltonian, self.system.field_term)

    def _advance(
        self, psi: Wavefunction, positions: Positions, seed: int, sweeps: Int[np.ndarray, " length"]
    ) -> tuple[Real[np.ndarray, "chains length sites"], float]:
        """One sample after each count in `sweeps`, and the share of the moves that was accepted."""
        n, fields = self.layout.n_chains, self.layout.chain_fields
        # NetKet wants the same number of chains on every device; the extra ones are dropped.
        padded = n + -n % n_devices()
        samples, accepted = _sample(
            metropolis(self.system, padded, self.layout.moves),
            (psi, None if fields is None else pad_rows(fields, padded), self.layout.power),
            pad_rows(positions, padded),
            seed,
            sweeps,
        )
        return to_host(samples)[:n], float(to_host(accepted)[:n].mean())

    def _first_positions(self, stream: Stream) -> Positions:
        n = self.layout.n_chains
        if self.start is None:
            return to_host(_random_states(self.system.hilbert, n, stream.seed(self.seed)))
        # Chains are ordered by field, so an even spread starts each one from a field near its own.
        return self.start[np.arange(n) * len(self.start) // n]


@jax.jit
@true_float32()
def log_amplitude(psi: Wavefunction, x: Positions) -> Float[jax.Array, " chains"]:
    return log_psi(psi, x).real.astype(float)


def _weights(
    psi: Wavefunction, samples: Real[np.ndarray, "chains length sites"], power: float
) -> Float[np.ndarray, " samples"]:
    logs = (2 - power) * to_host(log_amplitude(psi, samples.reshape(-1, samples.shape[-1])))
    weights = np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))
    return weights / weights.sum()


@partial(jax.jit, static_argnums=(0, 1))
def _random_states(hilbert: nk.hilbert.DiscreteHilbert, n: int, seed: int) -> Real[jax.Array, "n sites"]:
    return hilbert.random_state(jax.random.key(seed), n)


def _machine(conditioned: Conditioned, x: Real[jax.Array, "chains sites"]) -> Float[jax.Array, " chains"]:
    psi, fields, power = conditioned
    inputs = x if fields is None else jnp.concatenate([x, fields[:, None]], axis=1)
    return power / 2 * log_psi(psi, inputs).real.astype(float)  # the sampler squares it


@jax.jit
@true_float32()
def _sample(
    sampler: nk.sampler.MetropolisSampler,
    conditioned: Conditioned,
    positions: Real[jax.Array, "chains sites"],
    seed: int,
    sweeps: Int[jax.Array, " length"],
) -> tuple[Real[jax.Array, "chains length sites"], Float[jax.Array, " chains"]]:
    sampler = with_quick_moves(sampler)
    state = sampler.init_state(_machine, conditioned, jax.random.key(seed))
    positions = shard(positions.astype(state.σ.dtype), 0)
    # reset() cannot be traced.
    state = state.replace(σ=positions, log_prob=2 * _machine(conditioned, positions))

    def advance(
        state: nk.sampler.MetropolisSamplerState, count: jax.Array
    ) -> tuple[nk.sampler.MetropolisSamplerState, jax.Array]:
        state = jax.lax.fori_loop(
            0, count, lambda _, s: sampler.sample_next(_machine, conditioned, s)[0], state
        )
        return state, state.σ

    state, samples = jax.lax.scan(advance, state, sweeps)
    return samples.swapaxes(0, 1), state.n_accepted_proc / (sweeps.sum() * sampler.sweep_size)
