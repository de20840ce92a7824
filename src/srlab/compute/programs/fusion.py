"""Keeping a value out of XLA's fused loops."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Arrays = TypeVar("Arrays", jax.Array, list[jax.Array])


def apart(compute: Callable[[], Arrays]) -> Arrays:
    """Its result, written to memory and not fused with what uses it.

    XLA removes a barrier before it fuses, but it keeps a branch whose choice a barrier hid.
    """
    result = jax.eval_shape(compute)
    is_taken = jax.lax.optimization_barrier(np.True_)
    return jax.lax.cond(is_taken, compute, lambda: jax.tree.map(jnp.zeros_like, result))


def stored(x: jax.Array) -> jax.Array:
    return apart(lambda: x)
