"""Projection of a wave function on the fully symmetric sector of a lattice group."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from srlab.models.adapters import Apply, Inputs, Logs, Variables

Permutations = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Projected:
    """psi(x) = sum over `permutations` of phi(x permuted). It has the variables of phi."""

    base: Apply
    permutations: Permutations

    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        sites, width = len(self.permutations[0]), x.shape[-1]
        index = np.array([[*p, *range(sites, width)] for p in self.permutations])  # a field stays put
        images = x[..., index]
        logs = self.base(variables, images.reshape(-1, width)).reshape(images.shape[:-1])
        top = jax.lax.stop_gradient(logs.real.max(axis=-1))
        return top + jnp.log(jnp.exp(logs - top[..., None]).sum(axis=-1))


def coset_representatives(
    group: Int[np.ndarray, "elements sites"], invariances: Int[np.ndarray, "own sites"] | None
) -> Permutations:
    """The elements of `group` that still need a forward pass, given what the network ignores already."""
    seen: set[tuple[int, ...]] = set()
    chosen = []
    for element in group:
        if tuple(element) not in seen:
            chosen.append(tuple(element.tolist()))
            seen.update(map(tuple, [element] if invariances is None else element[invariances]))
    return tuple(chosen)
