"""Chains that are seeded anew for each batch, so that their positions are all that a checkpoint needs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import netket as nk
import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from srlab.compute.devices import pad_rows, shard, to_host
from srlab.compute.hardware import n_devices
from srlab.compute.precision import require_x64, true_float32
from srlab.physics.system import System
from srlab.sampling.batch import Stream
from srlab.sampling.exchange import with_quick_moves
from srlab.sampling.local_energy import local_energies
from srlab.sampling.metropolis import Density, Machine, advance
from srlab.sampling.moves import USUAL, Moves, metropolis
from srlab.sampling.sampler import Sampler, Samples
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes

Positions = Real[np.ndarray, "chains sites"]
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
    is_fitted: bool = False  # whether a regression will ask for the batch's derivatives

    @property
    def chain_fields(self) -> Float[np.ndarray, " chains"] | None:
        return None if self.fields is None else np.repeat(self.fields, self.n_chains // len(self.fields))


class Chains(Sampler):
    """Independent, persistent streams. Their whole state is `positions`, `draws` and `weights`.

    A new stream begins at `start`, configurations from a nearby state, or else at random ones.
    """

    has_energies = True  # whether the local energy of each sample that `_advance` gives will be asked for

    def __init__(self, system: System, layout: Layout, seed: int, start: Positions | None = None) -> None:
        require_x64()  # the seeds have 63 bits
        self.system, self.layout, self.seed, self.start = system, layout, seed, start
        self.hamiltonian = system.hamiltonian
        self.weights: Float[np.ndarray, " classes"] | None = None  # of a guide, which all streams share
        self.positions: dict[str, Positions] = {}
        self.draws: dict[str, int] = {}

    @property
    def n_samples(self) -> int:
        return self.layout.n_chains * self.layout.length

    def sample(self, psi: Wavefunction, stream: Stream) -> Samples:
        layout, name = self.layout, str(stream)
        count = self.draws.get(name, 0)
        positions = self.positions[name] if count else self._first_positions(stream)
        sweeps = np.full(layout.length, layout.sweeps)
        sweeps[0] += 0 if count else layout.burn_in
        inputs, acceptance = self._advance(psi, positions, stream.seed(self.seed, count), sweeps)
        self.positions = self.positions | {name: inputs[:, -1]}
        self.draws = self.draws | {name: count + 1}
        weights = None if layout.power == 2 else _weights(psi, inputs, layout.power)
        if (fields := layout.chain_fields) is None:
            return Samples(inputs, 1, acceptance, weights)
        inputs = np.dstack([inputs, np.repeat(fields[:, None], layout.length, axis=1)])
        return Samples(inputs, len(np.asarray(layout.fields)), acceptance, weights)

    def snapshot(self) -> tuple[Any, ...]:
        return self.positions, self.draws, self.weights

    def rewind(self, snapshot: Any) -> None:
        self.positions, self.draws, self.weights = snapshot

    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n inputs"]
    ) -> Inexact[np.ndarray, " n"]:
        return local_energies(psi, inputs, self.hamiltonian, self.system.field_term)

    def _advance(
        self, psi: Wavefunction, positions: Positions, seed: int, sweeps: Int[np.ndarray, " length"]
    ) -> tuple[Real[np.ndarray, "chains length sites"], float]:
        """One sample after each count in `sweeps`, and the share of the moves that was accepted."""
        n, fields = self.layout.n_chains, self.layout.chain_fields
        if psi.kernel and not self.layout.moves.sampler:
            measured = self.hamiltonian if self.has_energies else None
            return psi.on_kernel().sample(
                positions, sweeps, seed, self.layout.power, measured, self.layout.is_fitted
            )
        # NetKet wants the same number of chains on every device; the extra ones are dropped.
        padded = n + -n % n_devices()
        samples, accepted = _sample(
            metropolis(self.system, padded, self.layout.moves),
            Density(psi, None if fields is None else pad_rows(fields, padded), self.layout.power),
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


def _weights(
    psi: Wavefunction, samples: Real[np.ndarray, "chains length sites"], power: float
) -> Float[np.ndarray, " samples"]:
    logs = (2 - power) * log_amplitudes(psi, samples.reshape(-1, samples.shape[-1])).real.astype(float)
    weights = np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))
    return weights / weights.sum()


@partial(jax.jit, static_argnums=(0, 1))
def _random_states(hilbert: nk.hilbert.DiscreteHilbert, n: int, seed: int) -> Real[jax.Array, "n sites"]:
    return hilbert.random_state(jax.random.key(seed), n)


@jax.jit
@true_float32()
def _sample(
    sampler: nk.sampler.MetropolisSampler,
    density: Density,
    positions: Real[jax.Array, "chains sites"],
    seed: int,
    sweeps: Int[jax.Array, " length"],
) -> tuple[Real[jax.Array, "chains length sites"], Float[jax.Array, " chains"]]:
    machine = Machine()
    chains = with_quick_moves(sampler).init_state(machine, density, jax.random.key(seed))
    positions = shard(positions.astype(chains.σ.dtype), 0)
    chains = chains.replace(σ=positions, log_prob=2 * machine.apply(density, positions))
    chains = chains.replace(rule_state=sampler.rule.reset(sampler, machine, density, chains))
    samples, chains = advance(sampler, machine, density, chains, sweeps)
    return samples, chains.n_accepted_proc / (sweeps.sum() * sampler.sweep_size)
