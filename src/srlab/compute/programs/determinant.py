"""Determinants of many small matrices, by an elimination that a CPU vectorises over the batch.

LAPACK takes one matrix at a time, and at these sizes spends most of its time outside the arithmetic.
"""

import inspect
import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Float, Int32

from srlab.compute.programs.fusion import apart, stored
from srlab.compute.programs.tracing import type_of

_SIDES = range(4, 31)  # JAX has formulas for smaller ones; a row is one bit of an int32
_LEAST_MATRICES = 32
_COLUMNS_IN_A_LOOP = 6  # each loop is compiled, but it drops the columns that the last one finished

Columns = Float[jax.Array, "columns rows batch"]
Reached = tuple[Columns, Int32[jax.Array, " batch"]]  # with a bit for each row that has been a pivot's


def is_slogdet(equation: JaxprEqn) -> bool:
    """Whether this is a call of `jnp.linalg.slogdet`, and not of another function with that name."""
    if equation.params.get("name") != "slogdet" or "jaxpr" not in equation.params:
        return False
    source = equation.params["jaxpr"].jaxpr.debug_info.func_filename
    return source == inspect.getsourcefile(inspect.unwrap(jnp.linalg.slogdet))


def applies(equation: JaxprEqn) -> bool:
    if not is_slogdet(equation):
        return False
    matrices = type_of(equation.invars[0])
    is_batch = math.prod(matrices.shape[:-2]) >= _LEAST_MATRICES
    return is_batch and matrices.shape[-1] in _SIDES and matrices.dtype.kind == "f"


def slogdet(matrices: Float[jax.Array, "*batch n n"]) -> list[Float[jax.Array, "*batch"]]:
    """The sign, and the logarithm of the size. It pivots as LAPACK does."""
    *batch, n, _ = matrices.shape
    columns = stored(matrices.reshape(-1, n, n).T)
    used, pivots = jnp.zeros_like(columns[0, 0], jnp.int32), []
    while len(columns):
        indices = jnp.arange(min(_COLUMNS_IN_A_LOOP, len(columns)))
        (columns, used), found = jax.lax.scan(_eliminate, (columns, used), indices)
        columns = columns[len(indices) :]
        pivots.append(found)
    diagonal = jnp.concatenate(pivots)
    sign, log = reduce(jnp.multiply, jnp.sign(diagonal)), reduce(jnp.add, jnp.log(abs(diagonal)))
    return [sign.reshape(batch), log.reshape(batch)]


def _eliminate(reached: Reached, index: jax.Array) -> tuple[Reached, Float[jax.Array, " batch"]]:
    """Rows stay in place, and the pivot's becomes zero. The pivot takes the sign of the swaps that this saves."""
    columns, used = reached
    column = stored(columns[index])
    pivot, place = apart(partial(_largest, column))

    def scaled_row() -> jax.Array:
        row = jnp.take_along_axis(columns, place[None, None], axis=1, mode="promise_in_bounds")
        return row / jnp.where(pivot == 0, 1, pivot)

    is_pivots = jnp.arange(len(column), dtype=jnp.int32)[:, None] == place
    columns = jnp.where(is_pivots, 0, columns - apart(scaled_row) * column)
    is_odd = jax.lax.population_count(used >> place) & 1
    return (columns, used | 1 << place), jnp.where(is_odd, -pivot, pivot)


def _largest(column: Float[jax.Array, "rows batch"]) -> list[jax.Array]:
    """The entry, or a NaN if there is one, and its row. XLA does not vectorise `argmax` along this axis."""
    best, place = column[0], jnp.zeros_like(column[0], jnp.int32)
    for row in range(1, len(column)):
        wins = (abs(column[row]) > abs(best)) | jnp.isnan(column[row])
        best, place = jnp.where(wins, column[row], best), jnp.where(wins, row, place)
    return [best, place]
