"""Keeping a value out of XLA's fused loops."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np


def apart(compute: Callable[[], jax.Array]) -> jax.Array:
    """Its result, written to memory and not fused with what uses it.

    XLA removes a barrier before it fuses, but it keeps a branch whose choice a barrier hid.
    """
    result = jax.eval_shape(compute)
    return jax.lax.cond(jax.lax.optimization_barrier(np.True_), compute, lambda: jnp.zeros_like(result))


def stored(x: jax.Array) -> jax.Array:
    return apart(lambda: x)
