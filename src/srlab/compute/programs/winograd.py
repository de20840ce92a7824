"""Three taps along one axis, with four products for each pair of outputs in place of six.

This is Winograd's F(2, 3), as in Lavin and Gray (arXiv:1509.09308).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int

from srlab.compute.programs.fusion import apart

_MOST_OUTPUTS = 16  # the program has a slice for each


def applies(taps: Int[np.ndarray, "kernel outputs"]) -> bool:
    """Whether neighbouring outputs share two of their three inputs, and come in pairs."""
    width, outputs = taps.shape
    is_sliding = np.array_equal(taps[1:, :-1], taps[:-1, 1:])
    return width == 3 and outputs % 2 == 0 and outputs <= _MOST_OUTPUTS and is_sliding


def convolve(
    x: Inexact[jax.Array, "inputs batch depth"],
    matrices: Inexact[jax.Array, "3 depth width"],
    taps: Int[np.ndarray, "3 outputs"],
    bias: Inexact[jax.Array, " features"],
) -> Inexact[jax.Array, "outputs batch width"]:
    """The sum over k of x[taps[k]] @ matrices[k], where the tap -1 meets zeros."""
    first, middle, last = matrices
    weights = [first, (first + middle + last) / 2, (first - middle + last) / 2, last]
    weights = jax.lax.optimization_barrier(weights)  # or XLA would make them again for every chunk

    def combine() -> list[jax.Array]:
        rows = [*x, jnp.zeros_like(x[0])]
        windows = [[rows[i] for i in window] for window in zip(*taps[:, ::2], taps[2, 1::2], strict=True)]
        combined = [(a - c, b + c, c - b, b - d) for a, b, c, d in windows]
        return [jnp.concatenate(parts) for parts in zip(*combined, strict=True)]

    products = [rows @ weight for rows, weight in zip(apart(combine), weights, strict=True)]
    p, q, r, s = (product.reshape(-1, x.shape[1], first.shape[1]) for product in products)
    bias = jnp.tile(bias, first.shape[1] // len(bias))
    pairs = apart(lambda: jnp.stack([p + q + r + bias, q - r - s + bias], axis=1))
    return jax.lax.collapse(pairs, 0, 2)
