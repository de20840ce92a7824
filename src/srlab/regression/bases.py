"""Coordinates in which each array of parameters is multiplied by a matrix on either side."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from srlab.compute.devices import Array
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Variables
from srlab.sampling.wavefunction import Wavefunction, block_shape, flatten, unflatten

Side = Float[Array, "n n"] | None  # None is the identity
Bases = Sequence[tuple[Side, Side]]


def in_bases(psi: Wavefunction, bases: Bases) -> Wavefunction:
    """The same state, at zero parameters Z that would move each block by left Z right^T."""
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), psi.variables["params"])
    variables = {"params": zeros, "origin": psi.variables, "bases": list(bases)}
    return psi.replace(apply=_Moved(psi.apply), variables=variables, kernel=None)


@dataclass(frozen=True)
class _Moved:
    apply: Apply

    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        origin, (leaves, structure) = variables["origin"], jax.tree.flatten(variables["params"])
        moves = [_between(leaf, *sides) for leaf, sides in zip(leaves, variables["bases"], strict=True)]
        params = jax.tree.map(jnp.add, origin["params"], jax.tree.unflatten(structure, moves))
        return self.apply({**origin, "params": params}, x)


def _between(leaf: jax.Array, left: Side, right: Side) -> jax.Array:
    block = flatten(leaf).reshape(block_shape(leaf))
    block = block if left is None else left @ block
    block = block if right is None else block @ right.T
    return unflatten(leaf, block.ravel())
