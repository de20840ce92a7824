"""A periodic convolution commutes with a shift by half the lattice.

So the sum and the difference of the two halves are convolved apart. That halves a dense product's cost for each axis.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from srlab.compute.programs.fusion import apart


def applies(taps: Int[np.ndarray, "kernel outputs"], length: int) -> bool:
    """Along an axis with so many inputs."""
    if length % 2 or taps.shape[1] % 2 or (taps < 0).any():
        return False
    first, second = np.split(taps, 2, axis=1)
    return np.array_equal((first + length // 2) % length, second)


def halves(meets: Float[np.ndarray, "kernel inputs outputs"]) -> list[Float[np.ndarray, "kernel i o"]]:
    """What each weight meets in the sum, and in the difference. The way back's factor is in them."""
    near, far = np.split(meets[..., : meets.shape[-1] // 2], 2, axis=1)
    return [(near + far) / 2, (near - far) / 2]


def convolve(
    x: Inexact[jax.Array, "batch *inputs"],
    matrices: Sequence[Inexact[jax.Array, "depth width"]],
    shape: tuple[int, ...],
    bias: Inexact[jax.Array, " features"],
) -> Inexact[jax.Array, "batch *outputs"]:
    """There is a matrix for each choice of `halves`. The last axis, of x and of the result's `shape`, has the channels too."""
    axes, matrices = range(1, x.ndim), jax.lax.optimization_barrier(matrices)

    def split() -> list[jax.Array]:
        blocks = [x]
        for axis in axes:
            blocks = [half for block in blocks for half in jnp.split(block, 2, axis)]
        return [block.reshape(len(x), -1) for block in _hadamard(blocks)]

    products = [rows @ matrix for rows, matrix in zip(apart(split), matrices, strict=True)]

    def join() -> jax.Array:
        biases, halved = jnp.tile(bias, products[0].shape[1] // len(bias)), [n // 2 for n in shape[1:]]
        blocks = [(block + biases).reshape(len(x), *halved) for block in _hadamard(products)]
        for axis in reversed(axes):
            blocks = [jnp.concatenate(blocks[i : i + 2], axis) for i in range(0, len(blocks), 2)]
        return blocks[0]

    return apart(join)


def _hadamard(blocks: list[jax.Array]) -> list[jax.Array]:
    if len(blocks) == 1:
        return blocks
    middle = len(blocks) // 2
    pairs = list(zip(_hadamard(blocks[:middle]), _hadamard(blocks[middle:]), strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]
