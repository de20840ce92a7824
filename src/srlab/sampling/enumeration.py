"""Small Hilbert spaces as a list of symmetry orbits, with a constant-time look-up."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from flax import struct
from jaxtyping import Int, Real

from srlab.compute.devices import Array, to_host
from srlab.physics.symmetries import Symmetry

_MAX_CODES = 2**20


class Enumeration(struct.PyTreeNode):
    """Configurations on which the network agrees share an orbit."""

    hilbert: nk.hilbert.HomogeneousHilbert = struct.field(pytree_node=False)
    representatives: Real[jax.Array, "orbits sites"]
    orbit_of_code: Int[jax.Array, " codes"]  # a distinct negative number for each code outside the space
    kin: Int[jax.Array, " orbits"]  # the same for orbits on which psi differs only by a fixed phase

    @jax.jit
    def orbit(self, x: Real[Array, "*batch sites"]) -> Int[jax.Array, "*batch"]:
        return self.orbit_of_code[_codes(self.hilbert, x)]

    def under(self, group: Sequence[Symmetry]) -> "Enumeration":
        """For a state that is projected with these symmetries."""
        states, kin = to_host(self.representatives), to_host(self.kin)
        for each in group:
            kin = np.minimum(
                kin, to_host(self.orbit(states[:, each.permutation] * (-1 if each.flips else 1)))
            )
        return self.replace(kin=jnp.asarray(kin))


def _codes(
    hilbert: nk.hilbert.HomogeneousHilbert, x: Real[Array, "*batch sites"]
) -> Int[jax.Array, "*batch"]:
    digits = hilbert.states_to_local_indices(x).astype(jnp.int32)
    return (digits * hilbert.local_size ** np.arange(hilbert.size, dtype=np.int32)).sum(axis=-1)


def enumerate_space(
    hilbert: nk.hilbert.DiscreteHilbert, invariances: Int[np.ndarray, "elements sites"] | None = None
) -> Enumeration | None:
    """None for a space too large to list."""
    if not isinstance(hilbert, nk.hilbert.HomogeneousHilbert) or math.prod(hilbert.shape) > _MAX_CODES:
        return None
    states = to_host(hilbert.all_states())
    codes_of = jax.jit(_codes, static_argnums=0)
    lowest = codes = to_host(codes_of(hilbert, states))
    for permutation in () if invariances is None else invariances:
        lowest = np.minimum(lowest, to_host(codes_of(hilbert, states[:, permutation])))
    _, first, orbits = np.unique(lowest, return_index=True, return_inverse=True)
    orbit_of_code = -1 - np.arange(math.prod(hilbert.shape), dtype=np.int32)
    orbit_of_code[codes] = orbits
    return Enumeration(
        hilbert,
        jnp.asarray(states[first]),
        jnp.asarray(orbit_of_code),
        jnp.arange(len(first), dtype=np.int32),
    )
