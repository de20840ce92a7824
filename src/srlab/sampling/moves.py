"""Which Metropolis moves the runners propose."""

from functools import cache
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk

from srlab.systems.lattice import diagonal_bonds, nearest_bonds
from srlab.systems.system import System


class _OneOrAll(nk.sampler.rules.MetropolisRule):
    """Flips one spin or, about once a sweep, all. Single flips take long to reverse an ordered chain."""

    def transition(self, sampler: Any, machine: Any, parameters: Any, state: Any, key: Any, x: Any) -> Any:
        chains, sites = x.shape
        site = jax.random.randint(key, (chains, 1), 0, sites + 1)
        return jnp.where((site == jnp.arange(sites)) | (site == sites), -x, x), None


@cache
def metropolis(system: System, n_chains: int, global_flips: bool = False) -> Any:
    """Single-site moves in a free space, exchanges where a total is conserved."""
    hilbert, shape = system.hilbert, system.shape
    if global_flips and hilbert == nk.hilbert.Spin(0.5, hilbert.size):
        return nk.sampler.MetropolisSampler(hilbert, _OneOrAll(), n_chains=n_chains)
    if not hilbert.constrained:
        return nk.sampler.MetropolisLocal(hilbert, n_chains=n_chains)
    if shape is not None and len(shape) == 2:
        pairs = sorted({*nearest_bonds(shape, True), *diagonal_bonds(shape, (True, True))})
    else:
        # Fermions counted per spin keep it: each species is a consecutive block of orbitals.
        per_spin = None not in getattr(hilbert, "n_fermions_per_spin", [None])
        block = hilbert.n_orbitals if per_spin else hilbert.size
        pairs = [(i, j) for i, j in combinations(range(hilbert.size), 2) if i // block == j // block]
    if set(hilbert.shape) != {2}:  # exchanges cannot change which occupations occur
        return nk.sampler.MetropolisHamiltonian(hilbert, system.hamiltonian, n_chains=n_chains)
    return nk.sampler.MetropolisExchange(hilbert, clusters=pairs, n_chains=n_chains)
