"""The vision transformer with factored attention, plain or conditioned on a field.

Activations are laid out (features, patches * batch). With the long axis last, XLA vectorises the
normalisations, which made a single-precision pass about 1.4 times faster on a CPU.
"""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Float, Int

from srlab.physics.lattice import Shape, translations
from srlab.physics.networks.adapters import Inputs, Logs

Activations = Float[jax.Array, "features tokens"]


class _Dense(nn.Module):
    features: int
    scale: float = 1.0

    @nn.compact
    def __call__(self, x: Activations) -> Activations:
        xavier = nn.initializers.variance_scaling(self.scale**2, "fan_avg", "uniform")
        kernel = self.param("kernel", xavier, (len(x), self.features), float)
        return kernel.T @ x + self.param("bias", nn.initializers.zeros, (self.features, 1), float)


class _LayerNorm(nn.Module):
    @nn.compact
    def __call__(self, x: Activations) -> Activations:
        x = x - x.mean(axis=0)
        x = x * jax.lax.rsqrt((x * x).mean(axis=0) + 1e-6)
        scale = self.param("scale", nn.initializers.ones, (len(x), 1), float)
        return x * scale + self.param("bias", nn.initializers.zeros, (len(x), 1), float)


def _gelu(x: Activations) -> Activations:
    """The usual tanh form of GELU, written with the cheaper sigmoid."""
    return x * jax.nn.sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x**3))


class _Block(nn.Module):
    grid: Shape
    heads: int
    expansion: int

    @nn.compact
    def __call__(self, x: Activations) -> Activations:
        width, patches = len(x), math.prod(self.grid)
        # One weight per head and patch displacement. A one-hot contraction, because indexing a
        # parameter with an array fails under some of NetKet's sharded transformations.
        by_displacement = self.param("mixing", nn.initializers.xavier_uniform(), (self.heads, patches), float)
        one_hot = np.eye(patches, dtype=np.int8)[translations(self.grid)]
        mixing = jnp.einsum("hd,tud->htu", by_displacement, one_hot)
        values = _Dense(width)(_LayerNorm()(x)).reshape(width, patches, -1)
        mixed = jnp.repeat(mixing, width // self.heads, axis=0) @ values
        x = x + _Dense(width)(mixed.reshape(x.shape))
        return x + _Dense(width)(_gelu(_Dense(self.expansion * width)(_LayerNorm()(x))))


class ViT(nn.Module):
    """log psi of spins on a chain or rectangle. Inputs past the last site are appended to every patch."""

    shape: Shape
    patch: int
    depth: int
    width: int
    heads: int
    expansion: int
    is_complex: bool
    head_scale: float = 1.0  # shrinks the head's initial weights, for a first state nearer to uniform
    positions: bool = False  # learns a vector for each patch's place, without which all places are alike

    @property
    def invariances(self) -> Int[np.ndarray, "shifts sites"] | None:
        return None if self.positions else translations(self.shape, self.patch)

    @nn.compact
    def __call__(self, inputs: Inputs) -> Logs:
        grid = tuple(side // self.patch for side in self.shape)
        sites, patches, dims = math.prod(self.shape), math.prod(grid), len(grid)
        x = inputs.reshape(-1, inputs.shape[-1]).T
        spins = x[:sites].reshape(*(n for side in grid for n in (side, self.patch)), -1)
        spins = spins.transpose(*range(1, 2 * dims, 2), *range(0, 2 * dims, 2), 2 * dims)
        x = jnp.concatenate([spins.reshape(sites // patches, -1), jnp.tile(x[sites:], (1, patches))])
        x = _Dense(self.width)(x)
        if self.positions:
            places = self.param("positions", nn.initializers.normal(0.1), (self.width, patches, 1), float)
            x = (x.reshape(self.width, patches, -1) + places).reshape(x.shape)
        for _ in range(self.depth):
            x = _Block(grid, self.heads, self.expansion)(x)
        x = _LayerNorm()(x.reshape(self.width, patches, -1).sum(axis=1))
        z = _Dense(self.width, self.head_scale)(x)
        if self.is_complex:
            z = z + 1j * _Dense(self.width, self.head_scale)(x)
        return nk.nn.activation.log_cosh(z).sum(axis=0).reshape(inputs.shape[:-1])
