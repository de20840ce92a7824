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


def _sweep_with_updates(
    sampler: nk.sampler.MetropolisSampler, machine: Machine, parameters: PyTree, chains: ChainState
) -> ChainState:
    """Each sweep starts from a whole pass, so round-off cannot build up."""
    psi, _, power = machine.density(parameters)
    updates, dtype = psi.updates, chains.log_prob.dtype
    assert updates is not None

    def afresh(x: Inputs) -> tuple[jax.Array, PyTree]:
        logs, memory = map_chunks(updates.remember, psi.variables, x, psi.chunk)
        return (power * logs.real).astype(dtype), memory

    def move(_: int, carried: tuple[ChainState, PyTree]) -> tuple[ChainState, PyTree]:
        chains, memory = carried
        rng, for_move, for_choice = jax.random.split(chains.rng, 3)
        proposed, correction = sampler.rule.transition(
            sampler, machine, parameters, chains, for_move, chains.σ
        )
        sites, values, count = changes(chains.σ, proposed, updates.n_changed)
        ratio, moved = updates.move(psi.variables, memory, chains.σ, sites, values)
        ratio, moved = _where(count == 0, (jnp.ones_like(ratio), memory), (ratio, moved))
        updated = (chains.log_prob + power * jnp.log(jnp.abs(ratio))).astype(dtype), moved
        is_sound = jnp.all((count <= updates.n_changed) & jnp.isfinite(ratio))
        log_prob, moved = jax.lax.cond(is_sound, lambda: updated, lambda: afresh(proposed))
        odds = jnp.exp(log_prob - chains.log_prob + (0 if correction is None else correction))
        accepted = jax.random.uniform(for_choice, odds.shape) < odds
        x, log_prob, memory = _where(
            accepted, (proposed, log_prob, moved), (chains.σ, chains.log_prob, memory)
        )
        n_accepted, n_steps = chains.n_accepted_proc + accepted, chains.n_steps_proc + len(x)
        return chains.replace(
            σ=x, log_prob=log_prob, rng=rng, n_accepted_proc=n_accepted, n_steps_proc=n_steps
        ), memory

    log_prob, memory = afresh(chains.σ)
    return jax.lax.fori_loop(0, sampler.sweep_size, move, (chains.replace(log_prob=log_prob), memory))[0]


def _where(chosen: Bool[jax.Array, " chains"], these: PyTree, others: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), these, others)
