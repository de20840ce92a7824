"""A residual convolutional network, after Chen and Heyl (Nature Physics, 2024)."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from srlab.physics.lattice import Shape, translations
from srlab.physics.networks.adapters import Inputs, Logs, log_sum


class CNN(nn.Module):
    """psi is the mean of exp(feature) over cells and channels, or the product over cells of one such exponential.

    Inputs past the last site join every cell's channels.
    """

    shape: Shape
    sites: tuple[tuple[int, ...], ...]  # of each cell
    periodic: bool
    blocks: int
    channels: int
    kernel: int
    is_complex: bool
    head: str = "mean"

    @property
    def invariances(self) -> Int[np.ndarray, "shifts sites"] | None:
        if not self.periodic:
            return None
        sites = np.array(self.sites)
        shifted = sites[translations(self.shape)].reshape(-1, sites.size)
        return shifted[:, np.argsort(sites.ravel())]

    @nn.compact
    def __call__(self, inputs: Inputs) -> Logs:
        sites, flat = np.array(self.sites), inputs.reshape(-1, inputs.shape[-1])
        rest = jnp.repeat(flat[:, None, sites.size :], len(sites), axis=1)
        x = jnp.concatenate([flat[:, sites], rest], axis=-1).reshape(len(flat), *self.shape, -1)
        x = self._convolution()(x)
        for block in range(self.blocks):  # each adds about one unit of variance
            inner = self._convolution()(nn.gelu(x / math.sqrt(block + 1)))
            x = x + self._convolution()(nn.gelu(inner))
        x = x / math.sqrt(self.blocks + 1)
        if self.head == "product":
            x = nn.gelu(x).reshape(len(flat), len(sites), -1).sum(axis=1) / math.sqrt(len(sites))
            first = nn.initializers.normal(1 / math.sqrt(self.channels))
            x = nn.Dense(1 + self.is_complex, False, param_dtype=float, kernel_init=first)(x)
        if self.is_complex:
            x = jax.lax.complex(*jnp.split(x, 2, axis=-1))
        x = x.reshape(len(flat), -1)
        logs = x if self.head == "product" else log_sum(x) - math.log(x.shape[1])
        return logs.reshape(inputs.shape[:-1])

    def _convolution(self) -> nn.Conv:
        padding = "CIRCULAR" if self.periodic else "SAME"
        return nn.Conv(self.channels, (self.kernel,) * len(self.shape), padding=padding, param_dtype=float)
