"""Which Metropolis moves the runners propose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import jax
import jax.numpy as jnp
import netket as nk
from jaxtyping import Int

from srlab.systems.lattice import Bond, bonds
from srlab.systems.system import System

Spins = Int[jax.Array, "chains sites"]


class _OneOrAll(nk.sampler.rules.MetropolisRule):
    """Flips one spin or, about once a sweep, all. Single flips take long to reverse an ordered chain."""

    def transition(
        self, sampler: object, machine: object, parameters: object, state: object, key: jax.Array, x: Spins
    ) -> tuple[Spins, None]:
        chains, sites = x.shape
        site = jax.random.randint(key, (chains, 1), 0, sites + 1)
        return jnp.where((site == jnp.arange(sites)) | (site == sites), -x, x), None


@dataclass(frozen=True)
class Moves:
    global_flips: bool = False
    two_bonds: bool = False  # exchanges on a rectangle reach that far, and not only across a plaquette
    sampler: Callable[[nk.hilbert.DiscreteHilbert, int], nk.sampler.MetropolisSampler] | None = (
        None  # a user's own
    )


USUAL = Moves()


@cache
def metropolis(system: System, n_chains: int, moves: Moves = USUAL) -> nk.sampler.MetropolisSampler:
    """Single-site moves in a free space, exchanges where a total is conserved."""
    hilbert = system.hilbert
    if moves.sampler:
        return moves.sampler(hilbert, n_chains)
    if moves.global_flips and hilbert == nk.hilbert.Spin(0.5, hilbert.size):
        return nk.sampler.MetropolisSampler(hilbert, _OneOrAll(), n_chains=n_chains)
    if not hilbert.constrained:
        return nk.sampler.MetropolisLocal(hilbert, n_chains=n_chains)
    if set(hilbert.shape) != {2}:  # exchanges cannot change which occupations occur
        return nk.sampler.MetropolisHamiltonian(hilbert, system.hamiltonian, n_chains=n_chains)
    pairs = _pairs(system, moves.two_bonds)
    if isinstance(hilbert, nk.hilbert.SpinOrbitalFermions):
        return nk.sampler.MetropolisFermionHop(
            hilbert, clusters=pairs, spin_symmetric=False, n_chains=n_chains
        )
    return nk.sampler.MetropolisExchange(hilbert, clusters=pairs, n_chains=n_chains)


def _pairs(system: System, two_bonds: bool) -> list[Bond]:
    hilbert, shape = system.hilbert, system.shape
    if system.hops is not None:
        return system.hops
    if shape is not None and len(shape) == 2:
        offsets = [(1, 0), (0, 1), (1, 1), (1, -1), *([(2, 0), (0, 2)] if two_bonds else [])]
        return bonds(shape, offsets, (True, True))
    # Fermions counted per spin keep it: each species is a consecutive block of orbitals.
    per_spin = None not in getattr(hilbert, "n_fermions_per_spin", [None])
    block = hilbert.n_orbitals if per_spin else hilbert.size
    return [(i, j) for i, j in combinations(range(hilbert.size), 2) if i // block == j // block]
