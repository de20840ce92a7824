"""Which Metropolis moves the runners propose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import jax
import jax.numpy as jnp
import netket as nk
from jaxtyping import Int

from srlab.physics.lattice import Bond, bonds
from srlab.physics.operators import inside
from srlab.physics.system import System

Spins = Int[jax.Array, "chains sites"]


class _OneOrAll(nk.sampler.rules.MetropolisRule):
    """Flips one spin or, about once a sweep, all. Single flips take long to reverse an ordered chain."""

    def transition(
        self, sampler: object, machine: object, parameters: object, state: object, key: jax.Array, x: Spins
    ) -> tuple[Spins, None]:
        chains, sites = x.shape
        site = jax.random.randint(key, (chains, 1), 0, sites + 1)
        return jnp.where((site == jnp.arange(sites)) | (site == sites), -x, x), None


class _Redraw(nk.sampler.rules.MetropolisRule):
    """Gives one site or two a random state. That joins parts of a space which the Hamiltonian keeps apart."""

    def transition(
        self,
        sampler: nk.sampler.MetropolisSampler,
        machine: object,
        parameters: object,
        state: object,
        key: jax.Array,
        x: Spins,
    ) -> tuple[Spins, None]:
        hilbert, (chains, sites), keys = sampler.hilbert, x.shape, jax.random.split(key, 3)
        first = jax.random.randint(keys[0], (chains, 1), 0, sites)
        second = jax.random.randint(keys[1], (chains, 1), 0, sites + sites // 2 + 1)  # at times no site
        indices = jax.random.randint(keys[2], x.shape, 0, jnp.array(hilbert.shape))
        drawn = hilbert.local_indices_to_states(indices).astype(x.dtype)
        return jnp.where((first == jnp.arange(sites)) | (second == jnp.arange(sites)), drawn, x), None


class _Inside(nk.sampler.rules.MetropolisRule):
    """A rule whose moves out of the space are rejected."""

    rule: nk.sampler.rules.MetropolisRule

    def __init__(self, rule: nk.sampler.rules.MetropolisRule) -> None:
        self.rule = rule

    def transition(
        self,
        sampler: nk.sampler.MetropolisSampler,
        machine: object,
        parameters: object,
        state: object,
        key: jax.Array,
        x: Spins,
    ) -> tuple[Spins, jax.Array]:
        moved, correction = self.rule.transition(sampler, machine, parameters, state, key, x)
        correction = jnp.zeros(len(x)) if correction is None else correction
        is_valid = inside(sampler.hilbert, moved) & jnp.isfinite(correction)  # H may have no move from x
        return jnp.where(is_valid[:, None], moved, x), jnp.where(is_valid, correction, -jnp.inf)


@dataclass(frozen=True)
class Moves:
    global_flips: bool = False
    two_bonds: bool = False  # exchanges on a rectangle reach that far, and not only across a plaquette
    sampler: Callable[[nk.hilbert.DiscreteHilbert, int], nk.sampler.MetropolisSampler] | None = (
        None  # a user's own
    )


USUAL = Moves()


@lru_cache(maxsize=64)
def metropolis(system: System, n_chains: int, moves: Moves = USUAL) -> nk.sampler.MetropolisSampler:
    """Single-site moves in a free space, and exchanges where they suit. Else the Hamiltonian's own, and redraws."""
    hilbert = system.hilbert
    if moves.sampler:
        return moves.sampler(hilbert, n_chains)
    if moves.global_flips and hilbert == nk.hilbert.Spin(0.5, hilbert.size):
        return nk.sampler.MetropolisSampler(hilbert, _OneOrAll(), n_chains=n_chains)
    if not hilbert.constrained:
        return nk.sampler.MetropolisLocal(hilbert, n_chains=n_chains)
    if not is_crossed_by_exchanges(hilbert):
        along, anywhere = nk.sampler.rules.HamiltonianRule(system.hamiltonian), _Redraw()
        rule = nk.sampler.rules.MultipleRules([_Inside(along), _Inside(anywhere)], [2 / 3, 1 / 3])
        # Most redraws are rejected, so they come on top of a move for each site.
        sweep = 3 * hilbert.size // 2
        return nk.sampler.MetropolisSampler(hilbert, rule, n_chains=n_chains, sweep_size=sweep)
    pairs = _pairs(system, moves.two_bonds)
    if isinstance(hilbert, nk.hilbert.SpinOrbitalFermions):
        return nk.sampler.MetropolisFermionHop(
            hilbert, clusters=pairs, spin_symmetric=False, n_chains=n_chains
        )
    return nk.sampler.MetropolisExchange(hilbert, clusters=pairs, n_chains=n_chains)


def is_crossed_by_exchanges(hilbert: nk.hilbert.DiscreteHilbert) -> bool:
    """Whether its sites have two states, and it only fixes their total, or that of each spin of fermions."""
    kind, constraints = type(getattr(hilbert, "constraint", None)), nk.hilbert.constraint
    fixes_totals = kind is constraints.SumConstraint or (
        _counts_each_spin(hilbert) and kind is constraints.SumOnPartitionConstraint
    )
    return set(hilbert.shape) == {2} and fixes_totals


def _counts_each_spin(hilbert: nk.hilbert.DiscreteHilbert) -> bool:
    return None not in getattr(hilbert, "n_fermions_per_spin", [None])


def _pairs(system: System, two_bonds: bool) -> list[Bond]:
    hilbert, shape = system.hilbert, system.shape
    if system.hops is not None:
        return system.hops
    if shape is not None and len(shape) == 2 and system.graph is None:
        offsets = [(1, 0), (0, 1), (1, 1), (1, -1), *([(2, 0), (0, 2)] if two_bonds else [])]
        return bonds(shape, offsets, (True, True))
    # Fermions counted per spin keep it: each species is a consecutive block of orbitals.
    block = hilbert.n_orbitals if _counts_each_spin(hilbert) else hilbert.size
    return [(i, j) for i, j in combinations(range(hilbert.size), 2) if i // block == j // block]
