"""A determinant for each spin, of orbitals that depend on the configuration (Luo and Clark, PRL, 2019)."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Complex, Float, Real

from srlab.physics.lattice import Shape, nearest_bonds
from srlab.physics.networks.adapters import Inputs, Logs, occupied


class BackflowDeterminant(nn.Module):
    """It starts near the state at U = 0. The small first shifts keep it off that state's nodes."""

    shape: Shape
    electrons: tuple[int, ...]  # in the order of the configuration's halves
    t: float
    periodic: bool
    width: int
    depth: int

    has_only_signs = True

    @nn.compact
    def __call__(self, inputs: Inputs) -> Logs:
        filled = inputs.reshape(-1, inputs.shape[-1])
        features = 2 * filled - 1
        for _ in range(self.depth):
            features = nn.gelu(nn.Dense(self.width, param_dtype=float)(features))
        logs = []
        for spin, half in enumerate(jnp.split(filled, len(self.electrons), axis=-1)):
            base = self.param(f"orbitals_{spin}", self._free, self.electrons[spin])
            layer = nn.Dense(base.size, False, param_dtype=float, kernel_init=nn.initializers.normal(0.01))
            logs.append(_log_determinant(half, base + layer(features).reshape(-1, *base.shape)))
        return sum(logs[1:], logs[0]).reshape(inputs.shape[:-1])

    def _free(self, key: jax.Array, n: int) -> Float[jax.Array, "sites n"]:
        hopping = np.zeros((math.prod(self.shape),) * 2)
        for i, j in nearest_bonds(self.shape, self.periodic):
            hopping[i, j] = hopping[j, i] = -self.t
        return jnp.asarray(np.linalg.eigh(hopping)[1][:, :n])


def _log_determinant(
    filled: Real[jax.Array, "batch sites"], orbitals: Float[jax.Array, "batch sites n"]
) -> Complex[jax.Array, " batch"]:
    sites = occupied(filled, orbitals.shape[-1])
    return nk.jax.logdet_cmplx(jnp.take_along_axis(orbitals, sites[..., None], axis=1))
