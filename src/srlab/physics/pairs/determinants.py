"""Complex logarithms of real determinants and Pfaffians, whose derivatives stay finite where a matrix is singular."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from srlab.compute.lapack import in_small_batches

Matrices = Float[jax.Array, "*batch n n"]


@jax.custom_jvp
def log_determinant(matrices: Matrices) -> Complex[jax.Array, "*batch"]:
    return _from_factors(*in_small_batches(jax.lax.linalg.lu, matrices)[:2])


@log_determinant.defjvp
def _(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[jax.Array, jax.Array]:
    # One factorisation serves both. Two would run side by side, and can deadlock LAPACK's threads.
    factors, pivots, order = in_small_batches(jax.lax.linalg.lu, *primals)
    logs = _from_factors(factors, pivots)
    unit = (order[..., None] == np.arange(order.shape[-1])).astype(factors.dtype)
    solve = partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    inverse = in_small_batches(lambda: solve(solve(unit, lower=True, unit_diagonal=True)))
    return logs, _trace(inverse, *tangents).astype(logs.dtype)


def _from_factors(factors: Matrices, pivots: jax.Array) -> Complex[jax.Array, "*batch"]:
    diagonal = jnp.diagonal(factors, axis1=-2, axis2=-1)
    swaps = ((pivots != np.arange(pivots.shape[-1])) ^ (diagonal < 0)).sum(axis=-1) % 2
    return jax.lax.complex(jnp.log(abs(diagonal)).sum(axis=-1), np.pi * swaps.astype(factors.dtype))


def _trace(inverse: Matrices, tangent: Matrices) -> Float[jax.Array, "*batch"]:
    """A symmetric configuration can make one image's matrix singular. Its NaN would spoil a projection."""
    return (jnp.where(jnp.isfinite(inverse), inverse, 0).mT * tangent).sum(axis=(-2, -1))


@jax.custom_jvp
def log_pfaffian(matrices: Matrices) -> Complex[jax.Array, "*batch"]:
    return jnp.vectorize(_eliminated, signature="(n,n)->()")(matrices)


@log_pfaffian.defjvp
def _(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[jax.Array, jax.Array]:
    logs = log_pfaffian(*primals)
    return logs, (_trace(in_small_batches(jnp.linalg.inv, *primals), *tangents) / 2).astype(logs.dtype)


def _eliminated(matrix: Float[jax.Array, "n n"]) -> Complex[jax.Array, ""]:
    """By Parlett and Reid's method, two rows at a time."""
    lines = np.arange(len(matrix))

    def step(matrix: jax.Array, c: jax.Array) -> tuple[jax.Array, jax.Array]:
        other = jnp.where(lines > c, abs(matrix[c]), -1).argmax()
        order = jnp.where(lines == c + 1, other, jnp.where(lines == other, c + 1, lines))
        matrix = matrix[order][:, order]
        pivot = matrix[c, c + 1]
        update = jnp.outer(matrix[c + 1], matrix[c]) / jnp.where(pivot == 0, 1, pivot)
        return matrix + update - update.T, jnp.where(other == c + 1, pivot, -pivot)

    return jnp.log(jax.lax.scan(step, matrix, jnp.asarray(lines[::2]))[1] + 0j).sum()
