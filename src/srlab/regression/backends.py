"""Where the large matrices live: in host memory under BLAS, or sharded over JAX's devices.

A symmetric matrix is only promised to have its lower triangle.
"""

import math
import weakref
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from srlab.devices import host_blas, n_devices, shard, to_host
from srlab.regression import tiled
from srlab.regression.centring import contrasts
from srlab.regression.derivatives import device_rows, host_rows
from srlab.sampling.wavefunction import Wavefunction


def _finish(rows: Any, scale: Any, weights: Any, offset: Any, width: int) -> Any:
    """Units' rows as a matrix: contrasts across units by `weights`, or else (rows - offset) * scale."""
    if weights is not None:
        return contrasts(rows[:, 0], weights).reshape(-1, width)
    rows -= offset
    rows *= scale
    return rows.reshape(-1, width)


class Host:
    """BLAS forms A A^T in half the operations that XLA does, and takes any shape without compiling."""

    merges_rows = True
    eps = float(np.finfo(float).eps)

    def __init__(self) -> None:
        self._spare: list[np.ndarray] = []

    def _empty(self, shape: tuple[int, ...]) -> np.ndarray:
        """Reuses the memory of a matrix that is gone. Fresh pages cost as much as filling them."""
        size = math.prod(shape)
        if self._spare and len(self._spare[-1]) < size:
            self._spare.clear()
        memory = self._spare.pop() if self._spare else np.empty(size)
        array = np.frombuffer(memory.data, count=size)  # every view of it keeps it alive
        weakref.finalize(array, self._spare.append, memory)
        return array.reshape(shape)

    def matrix(self, psi: Wavefunction, x: np.ndarray, column: int, width: int, **centring: Any) -> Any:
        return _finish(host_rows(psi, x, column, width, self._empty), width=width, **centring)

    def padded(self, width: int) -> int:
        return width

    def add_gram(self, total: Any, a: Any, of_rows: bool) -> Any:
        return tiled.add_gram(total, a, of_rows)

    def product(self, left: Any, right: Any, transpose: bool = False) -> np.ndarray:
        return (right.T @ (left if transpose else left.T)).T  # twice as fast with the thin factor first

    def eigh(self, matrix: Any) -> tuple[np.ndarray, Any]:
        return scipy.linalg.eigh(matrix, lower=True, driver="evd", check_finite=False)

    def eigenvalues(self, matrix: Any) -> np.ndarray:
        return scipy.linalg.eigvalsh(matrix, lower=True, driver="evd", check_finite=False)

    def cholesky(self, matrix: Any, shift: float) -> Any:
        """None, or NaN, where the shifted matrix is not positive definite."""
        shifted = matrix.copy(order="F")
        shifted[np.diag_indices_from(shifted)] += shift
        return tiled.cholesky(shifted)

    def cholesky_solve(self, factor: Any, rhs: np.ndarray) -> np.ndarray:
        return scipy.linalg.lapack.dpotrs(factor, rhs, lower=True)[0]

    def trace(self, matrix: Any) -> float:
        return float(np.trace(matrix))


class Device:
    """Pure JAX. Rows are computed where their samples are, then exchanged for blocks of columns."""

    merges_rows = False  # a changing number of rows would recompile every step

    @property
    def eps(self) -> float:
        return float(jnp.finfo(jnp.result_type(float)).eps)

    def matrix(self, psi: Wavefunction, x: np.ndarray, column: int, width: int, **centring: Any) -> Any:
        return _device_matrix(psi, x, column, width, centring).block_until_ready()

    def padded(self, width: int) -> int:
        return width + -width % n_devices()

    def add_gram(self, total: Any, a: Any, of_rows: bool) -> Any:
        return _add_gram(0.0 if total is None else total, a, of_rows).block_until_ready()

    def product(self, left: Any, right: Any, transpose: bool = False) -> np.ndarray:
        return to_host(_product(left, right, transpose))

    def eigh(self, matrix: Any) -> tuple[np.ndarray, Any]:
        values, vectors = _eigh(matrix)
        return to_host(values), vectors

    def cholesky(self, matrix: Any, shift: float) -> Any:
        return _cholesky(matrix, shift)

    def cholesky_solve(self, factor: Any, rhs: np.ndarray) -> np.ndarray:
        return to_host(_cholesky_solve(factor, rhs))

    def trace(self, matrix: Any) -> float:
        return float(jax.jit(jnp.trace)(matrix))


Backend = Host | Device
_eigh = jax.jit(jnp.linalg.eigh)


def default_backend() -> Backend:
    return Host() if host_blas() else Device()


@partial(jax.jit, static_argnames="width")
def _device_matrix(
    psi: Wavefunction, x: jax.Array, column: int, width: int, centring: dict[str, Any]
) -> jax.Array:
    return shard(_finish(shard(device_rows(psi, x, column, width), 0), width=width, **centring), 1)


@partial(jax.jit, static_argnames="of_rows")
def _add_gram(total: jax.Array, a: jax.Array, of_rows: bool) -> jax.Array:
    a = shard(a if of_rows else a.T, 1)
    return shard(total + a @ a.T, None)


@partial(jax.jit, static_argnames="transpose")
def _product(left: jax.Array, right: jax.Array, transpose: bool) -> jax.Array:
    return shard((left.T if transpose else left) @ right, None)


@jax.jit
def _cholesky(matrix: jax.Array, shift: float) -> jax.Array:
    return jnp.linalg.cholesky(matrix + shift * jnp.eye(len(matrix)))


@jax.jit
def _cholesky_solve(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), rhs)
