"""Keeping a value out of XLA's fused loops."""

import jax
import jax.numpy as jnp
import numpy as np


def stored(x: jax.Array) -> jax.Array:
    """x, written to memory and not fused with what uses it.

    XLA removes a barrier before it fuses, but it keeps a branch whose choice a barrier hid.
    """
    return jax.lax.cond(jax.lax.optimization_barrier(np.True_), jnp.positive, jnp.negative, x)
