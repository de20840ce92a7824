"""The compiled programs of the device backend. A Jacobian is split by columns, and a kernel is replicated.

Left alone, XLA gathers a whole block on every device to centre it, or to multiply by its transpose. Accelerators
are kept from that. A CPU is not, as that would reorder its sums, and its runs repeat bit for bit.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float, Real

from srlab.compute.devices import Array, shard
from srlab.compute.hardware import on_cpu
from srlab.compute.precision import true_float32
from srlab.regression.centring import contrasts
from srlab.regression.derivatives import device_rows
from srlab.regression.factors import Factors, term_kernel
from srlab.sampling.wavefunction import Wavefunction

Function = TypeVar("Function", bound=Callable[..., Array])
Square = Float[jax.Array, "side side"]


@partial(jax.jit, static_argnames="width")
@true_float32()
def matrix(
    psi: Wavefunction,
    x: Real[jax.Array, "units n inputs"],
    column: int,
    width: int,
    weights: Float[jax.Array, " units"] | None,
    offset: Float[jax.Array, " #columns"],
    scale: Float[jax.Array, "#units 1 1"],
) -> Float[jax.Array, "rows width"]:
    rows = shard(device_rows(psi, x, column, width), 0)
    if weights is None:
        return shard(((rows - offset) * scale).reshape(-1, width), 1)
    if on_cpu():
        return shard(contrasts(rows[:, 0], weights).reshape(-1, width), 1)
    by_channel = shard(rows.reshape(len(rows), -1, width), 2)  # contrasts mix all rows, so exchange first
    centred = jax.vmap(contrasts, in_axes=(1, None), out_axes=1)(by_channel, weights)
    return shard(centred.reshape(-1, width), 1)


@partial(jax.jit, static_argnames="of_rows")
@true_float32()
def add_gram(total: Square, a: Float[jax.Array, "rows width"], of_rows: bool) -> Square:
    a = shard(a if of_rows else a.T, 1)
    return shard(total + a @ a.T, None)


@cache
def compiled(function: Function) -> Function:
    return cast(Function, jax.jit(true_float32()(function)))


@jax.jit
@true_float32()
def add_term(
    total: jax.Array | float, left: Factors, right: Factors
) -> Float[jax.Array, "n channels n channels"]:
    return shard(total + term_kernel(left, right), None)


@partial(jax.jit, static_argnames="transpose")
@true_float32()
def product(left: jax.Array, right: Float[jax.Array, "_ m"], transpose: bool) -> Float[jax.Array, "_ m"]:
    result = (left.T if transpose else left) @ right
    if transpose and not on_cpu():
        result = shard(result, 0)  # so that this is what XLA gathers
    return shard(result, None)


@jax.jit
@true_float32()
def eigh(matrix: Square) -> tuple[Float[jax.Array, " side"], Square]:
    return jnp.linalg.eigh(matrix)


@jax.jit
@true_float32()
def cholesky(matrix: Square, shift: float) -> Square:
    return jnp.linalg.cholesky(matrix + shift * jnp.eye(len(matrix)))


@jax.jit
@true_float32()
def cholesky_solve(factor: Square, rhs: Float[jax.Array, "side m"]) -> Float[jax.Array, "side m"]:
    return jax.scipy.linalg.cho_solve((factor, True), rhs)
