"""The one Metropolis loop. From the same random key it gives the chains that NetKet's own sampler does."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import netket as nk
from jaxtyping import Bool, Float, Int, PyTree, Real
from netket.utils.types import ModuleOrApplyFun

from srlab.compute.devices import Array, map_chunks, shard
from srlab.compute.precision import true_float32
from srlab.physics.networks.adapters import Inputs, Logs
from srlab.physics.networks.local_updates import changes
from srlab.sampling.exchange import with_quick_moves
from srlab.sampling.wavefunction import Wavefunction, log_psi

ChainState: TypeAlias = nk.sampler.MetropolisSamplerState
_MOST_MEMORY = 2**27  # bytes that all chains may keep for local updates; a move holds three copies


class Density(NamedTuple):
    """|psi|^power, at each chain's field."""

    psi: Wavefunction
    fields: Float[Array, " chains"] | None = None
    power: float = 2.0


@dataclass(frozen=True)
class Machine:
    """The root of a density, as a sampler and its rule see a model.

    Its parameters are a `Density` or, with a `model`, that model's own variables, which a user's rule may read.
    """

    model: ModuleOrApplyFun | None = None
    structure: PyTree = None  # of the model's wave function

    def density(self, parameters: PyTree) -> Density:
        if self.model is None:
            return parameters
        return Density(jax.tree.unflatten(self.structure, []).with_variables(parameters))

    def apply(self, parameters: PyTree, x: Inputs, *args: object, **kwargs: object) -> Logs:
        psi, fields, power = self.density(parameters)
        if self.model is None:
            inputs = x if fields is None else jnp.concatenate([x, fields[:, None]], axis=1)
            return power / 2 * log_psi(psi, inputs).real.astype(float)
        if args or kwargs or x.ndim != 2:
            return self.model.apply(parameters, x, *args, **kwargs)
        return log_psi(psi, x).astype(jax.eval_shape(psi.apply, parameters, x).dtype)

    def __getattr__(self, name: str) -> object:
        return getattr(self.model, name)


@partial(jax.jit, static_argnums=1)
@true_float32()
def advance(
    sampler: nk.sampler.MetropolisSampler,
    machine: Machine,
    parameters: PyTree,
    chains: ChainState,
    sweeps: Int[jax.Array, " length"],
) -> tuple[Real[jax.Array, "chains length sites"], ChainState]:
    """One sample after each count in `sweeps`."""
    sampler = with_quick_moves(sampler)
    has_updates = _can_update(machine.density(parameters).psi, chains.σ)

    def sweep(_: int, chains: ChainState) -> ChainState:
        if has_updates:
            return _sweep_with_updates(sampler, machine, parameters, chains)
        return sampler.sample_next(machine, parameters, chains)[0]

    def sample(chains: ChainState, count: jax.Array) -> tuple[ChainState, jax.Array]:
        chains = jax.lax.fori_loop(0, count, sweep, chains)
        return chains, chains.σ

    chains, samples = jax.lax.scan(sample, chains, sweeps)
    return shard(samples.swapaxes(0, 1), 0), chains


def _can_update(psi: Wavefunction, x: Inputs) -> bool:
    if psi.updates is None or psi.table is not None:
        return False
    kept = jax.tree.leaves(jax.eval_shape(psi.updates.remember, psi.variables, x))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in kept) <= _MOST_MEMORY


class _Walk(NamedTuple):
    n_moves: jax.Array
    chains: ChainState
    memory: PyTree
    is_sound: jax.Array  # whether the model could do the last move of every chain


def _sweep_with_updates(
    sampler: nk.sampler.MetropolisSampler, machine: Machine, parameters: PyTree, chains: ChainState
) -> ChainState:
    """A whole pass begins each sweep, so that round-off cannot build up, and makes any move that the model cannot."""
    psi, _, power = machine.density(parameters)
    updates, n, dtype = psi.updates, sampler.sweep_size, chains.log_prob.dtype
    assert updates is not None

    def move(walk: _Walk) -> _Walk:
        chains, x = walk.chains, walk.chains.σ
        rng, for_move, for_choice = jax.random.split(chains.rng, 3)
        proposed, correction = sampler.rule.transition(sampler, machine, parameters, chains, for_move, x)
        sites, values, count = changes(x, proposed, updates.n_changed)
        ratio, moved = updates.move(psi.variables, walk.memory, x, sites, values)
        gain = jnp.where(count > 0, power * jnp.log(jnp.abs(ratio)), 0).astype(dtype)
        is_sound = jnp.all((count <= updates.n_changed) & (gain < jnp.inf))
        odds = jnp.exp(gain + (0 if correction is None else correction))
        accepted = jax.random.uniform(for_choice, odds.shape) < odds
        following = chains.replace(
            σ=jnp.where(accepted[:, None], proposed, x),
            log_prob=chains.log_prob + jnp.where(accepted, gain, 0),
            rng=rng,
            n_accepted_proc=chains.n_accepted_proc + accepted,
            n_steps_proc=chains.n_steps_proc + len(x),
        )
        chains = jax.lax.cond(is_sound, lambda: following, lambda: chains)
        return _Walk(walk.n_moves + 1, chains, _where(accepted & (count > 0), moved, walk.memory), is_sound)

    def by_whole_pass(chains: ChainState) -> ChainState:
        return sampler.replace(sweep_size=1).sample_next(machine, parameters, chains)[0]

    def stretch(start: tuple[jax.Array, ChainState]) -> tuple[jax.Array, ChainState]:
        n_moves, chains = start
        logs, memory = map_chunks(updates.remember, psi.variables, chains.σ, psi.chunk)
        walk = _Walk(
            n_moves, chains.replace(log_prob=(power * logs.real).astype(dtype)), memory, jnp.array(True)
        )
        walk = jax.lax.while_loop(lambda walk: walk.is_sound & (walk.n_moves < n), move, walk)
        return walk.n_moves, jax.lax.cond(walk.is_sound, lambda chains: chains, by_whole_pass, walk.chains)

    return jax.lax.while_loop(lambda start: start[0] < n, stretch, (jnp.array(0), chains))[1]


def _where(chosen: Bool[jax.Array, " chains"], these: PyTree, others: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), these, others)
