import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, Shaped


def occupied(filled: Shaped[jax.Array, "batch sites"], n: int) -> Int[jax.Array, "batch n"]:
    """The indices of each row's n ones, in order."""
    counts = jnp.cumsum(filled.astype(np.int32), axis=-1)
    return (counts[:, None, :] <= np.arange(n)[:, None]).sum(axis=-1)
