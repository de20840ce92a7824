"""A convolutional network with the symmetries of a square lattice built in (Cohen and Welling, ICML, 2016)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from srlab.physics.lattice import symmetry_group
from srlab.physics.networks.adapters import Inputs, Logs
from srlab.physics.networks.jastrow import Jastrow

_TURNS = [np.linalg.matrix_power([[0, -1], [1, 0]], n) for n in range(4)]
_POINT_GROUP = np.array([turn * [1, mirror] for turn in _TURNS for mirror in (1, -1)])
_NO_DIRECTION, _DIRECTIONS = np.array([[0, 0]]), np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
_FIRST_READOUT = 0.075


class GCNN(nn.Module):
    """log psi is a Jastrow term plus a weighted sum of every layer's features, so psi is positive.

    A feature has one channel for each direction of a bond, and the point group permutes those. The first layer is
    even in the spins. No sample is then spent on learning a symmetry.
    """

    side: int
    features: tuple[int, ...]
    kernels: tuple[int, ...]

    @property
    def invariances(self) -> Int[np.ndarray, "elements sites"]:
        turned = symmetry_group((self.side, self.side), "translations_c4")
        mirrored = turned.reshape(-1, self.side, self.side)[:, ::-1]
        return np.concatenate([turned, mirrored.reshape(turned.shape)])

    @nn.compact
    def __call__(self, inputs: Inputs) -> Logs:
        spins = inputs.reshape(-1, inputs.shape[-1])
        x, logs = spins.reshape(-1, self.side, self.side, 1), Jastrow(self.side)(spins)
        for layer, (features, kernel) in enumerate(zip(self.features, self.kernels, strict=True)):
            x = _Convolution(features, kernel, is_first=not layer)(x)
            x = nn.gelu(x) if layer else 2 * (jnp.sqrt(1 + x * x) - 1.3)  # about centred
            weights = self.param(
                f"readout_{layer}", nn.initializers.normal(_FIRST_READOUT), (features,), float
            )
            summing = np.tile(np.eye(features, dtype=x.dtype), (self.side**2 * len(_DIRECTIONS), 1))
            logs = logs + x.reshape(len(x), -1) @ summing @ weights / self.side
        return logs.reshape(inputs.shape[:-1])


class _Convolution(nn.Module):
    features: int
    kernel: int
    is_first: bool

    @nn.compact
    def __call__(self, x: Float[jax.Array, "batch x y inputs"]) -> Float[jax.Array, "batch x y outputs"]:
        reach, directions = self.kernel // 2, _NO_DIRECTION if self.is_first else _DIRECTIONS
        offsets = np.indices((self.kernel, self.kernel)).reshape(2, -1).T - reach
        orbit, n_inputs = _orbits(offsets, directions, _DIRECTIONS), x.shape[-1] // len(directions)
        sizes = np.zeros(orbit.max() + 1)
        sizes[orbit] = (1 + (offsets**2).sum(axis=1))[:, None, None] ** -1.5  # far noise is slow to unlearn
        sizes /= np.sqrt(n_inputs * (sizes[orbit[..., 0]] ** 2).sum())
        shape = (len(sizes), n_inputs, self.features)
        weights = self.param(
            "weights", lambda key: sizes[:, None, None] * jax.random.normal(key, shape, float)
        )
        kernel = weights[orbit].swapaxes(2, 3).reshape(self.kernel, self.kernel, x.shape[-1], -1)
        padded = jnp.pad(x.astype(kernel.dtype), [(0, 0), (reach, reach), (reach, reach), (0, 0)], "wrap")
        y = jax.lax.conv_general_dilated(
            padded, kernel, (1, 1), "VALID", dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
        if self.is_first:
            return y
        bias = self.param("bias", nn.initializers.zeros, (self.features,), float)
        return y + jnp.tile(bias, len(_DIRECTIONS)).reshape(1, 1, 1, -1)


def _orbits(*axes: Int[np.ndarray, "_ 2"]) -> Int[np.ndarray, "..."]:
    """Numbers the choices of one vector from each axis, alike where the point group takes one to another."""
    labels = np.arange(np.prod([len(axis) for axis in axes])).reshape([len(axis) for axis in axes])
    images = [
        labels[np.ix_(*(((axis @ element)[:, None] == axis).all(axis=-1).argmax(axis=1) for axis in axes))]
        for element in _POINT_GROUP
    ]
    return np.unique(np.min(images, axis=0), return_inverse=True)[1].reshape(labels.shape)
