"""Where the large matrices live: in host memory under BLAS, or sharded over JAX's devices.

A symmetric matrix is only promised to have its lower triangle.
"""

import math
import operator
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import chain, starmap
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float, Real

from srlab.compute.devices import Array, to_host
from srlab.compute.hardware import host_blas, n_cores, n_devices
from srlab.compute.memory import GIB, Mesh, give_back_freed
from srlab.regression import sharded, tiled
from srlab.regression.blas_threads import one_thread
from srlab.regression.centring import contrasts, row_contrasts
from srlab.regression.derivatives import host_rows
from srlab.regression.factors import Factors, centred_kernel, of_samples, term_kernel, term_pairs
from srlab.regression.sharded import Function
from srlab.sampling.wavefunction import Wavefunction

Matrix = TypeVar("Matrix", bound=Array)
_BAND = 128  # columns of a kernel that stay in cache
Units = Real[np.ndarray, "units n inputs"]


class Centring(NamedTuple):
    """Contrasts across units by `weights`, or without them (rows - offset) * scale."""

    weights: Float[np.ndarray, " units"] | None = None
    offset: Float[np.ndarray, " #columns"] | float = 0.0
    scale: Float[np.ndarray, "units 1 1"] | float = 1.0


class Backend(Protocol[Matrix]):
    """Linear algebra on a backend's own matrices. Whatever is thin comes back as a NumPy array."""

    @property
    def eps(self) -> float:
        """The round-off of its matrices."""

    @property
    def mesh(self) -> Mesh | None:
        """The devices that hold its matrices. None is host memory."""

    def matrix(self, psi: Wavefunction, x: Units, column: int, width: int, centring: Centring) -> Matrix:
        """`width` columns of the centred Jacobian, from `column`."""

    def padded(self, width: int) -> int:
        """The least number of columns, from `width`, that a matrix may have."""

    def add_gram(self, total: Matrix | None, a: Matrix, of_rows: bool) -> Matrix:
        """total + A A^T or, unless `of_rows`, total + A^T A. It may overwrite `total`."""

    def own(self, array: np.ndarray) -> Matrix:
        """An array that is used many times, where the backend computes."""

    def compiled(self, function: Function) -> Function:
        """For a function that takes NumPy's arrays and JAX's alike."""

    def layer_kernel(self, layers: Sequence[Factors], weights: Float[np.ndarray, " group"]) -> Matrix:
        """The centred kernel of dense layers."""

    def product(self, left: Matrix, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        """left @ right, or with `transpose` left^T @ right."""

    def eigh(self, matrix: Matrix) -> tuple[Float[np.ndarray, " side"], Matrix]:
        """Ascending eigenvalues, and the eigenvectors as columns."""

    def cholesky(self, matrix: Matrix, shift: float) -> Matrix | None:
        """None, or NaN, where the shifted matrix is not positive definite."""

    def cholesky_solve(
        self, factor: Matrix, rhs: Float[np.ndarray, "side m"]
    ) -> Float[np.ndarray, "side m"]: ...


class Host:
    """BLAS forms A A^T in half the operations that XLA does, and takes any shape without compiling.

    So only here do equal samples merge, is a steady phase left out, and is a matrix kept in single precision.
    """

    eps = float(np.finfo(float).eps)
    mesh = None

    def __init__(self) -> None:
        self._spare: list[np.ndarray] = []

    def _empty(self, shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
        """Reuses the memory of a matrix that is gone. Fresh pages cost as much as filling them."""
        size = math.prod(shape)
        n_bytes = size * np.dtype(dtype).itemsize
        if self._spare and len(self._spare[-1]) < n_bytes:
            self._spare.clear()
        if n_bytes > GIB:
            give_back_freed()
        memory = self._spare.pop() if self._spare else np.empty(n_bytes, np.uint8)
        array: np.ndarray = np.frombuffer(memory.data, dtype, size)  # every view of it keeps it alive
        weakref.finalize(array, self._spare.append, memory)
        return array.reshape(shape)

    def matrix(self, psi: Wavefunction, x: Units, column: int, width: int, centring: Centring) -> np.ndarray:
        rows = host_rows(psi, x, column, width, self._empty)
        if centring.weights is not None:
            return contrasts(rows[:, 0], centring.weights.astype(rows.dtype)).reshape(-1, width)
        if np.any(centring.offset):
            rows -= centring.offset
        rows *= np.asarray(centring.scale, rows.dtype)
        return rows.reshape(-1, width)

    def padded(self, width: int) -> int:
        return width

    def add_gram(self, total: np.ndarray | None, a: np.ndarray, of_rows: bool) -> np.ndarray:
        return tiled.add_gram(total, a, of_rows)

    def own(self, array: np.ndarray) -> np.ndarray:
        return array

    def compiled(self, function: Function) -> Function:
        return function

    def layer_kernel(self, layers: Sequence[Factors], weights: np.ndarray) -> np.ndarray:
        n, channels = layers[0].d.shape[:2]
        whole, step = np.empty((n, channels, n, channels)), _BAND // channels
        half = np.empty((n, channels, (n - n // len(weights)) * channels))

        def multiply(start: int) -> None:
            band, rest = slice(start, start + step), slice(start, None)
            pairs = (term_pairs(of_samples(layer, rest), of_samples(layer, band)) for layer in layers)
            total = reduce(operator.iadd, starmap(term_kernel, chain.from_iterable(pairs)))
            whole[rest, :, band], whole[band, :, rest] = total, total.transpose(2, 3, 0, 1)

        def centre(start: int) -> None:
            columns = whole[:, :, start : start + step].copy().reshape(n, channels, -1)
            half[start : start + step] = row_contrasts(columns, weights).T.reshape(-1, *half.shape[1:])

        with one_thread(), ThreadPoolExecutor(n_cores()) as pool:
            for stage in (multiply, centre):
                list(pool.map(stage, range(0, n, step)))
        return row_contrasts(half, weights).T  # in LAPACK's order, as it is symmetric

    def product(self, left: np.ndarray, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        thin = right.T.astype(left.dtype, copy=False)  # or NumPy would copy a float32 `left` to float64
        product = thin @ (left if transpose else left.T)  # twice as fast with the thin factor first
        return product.T.astype(float, copy=False)

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scipy.linalg.eigh(matrix, lower=True, driver="evd", check_finite=False)

    def eigenvalues(self, matrix: np.ndarray) -> np.ndarray:
        """In a third of the time of `eigh`."""
        return scipy.linalg.eigvalsh(matrix, lower=True, driver="evd", check_finite=False)

    def cholesky(self, matrix: np.ndarray, shift: float) -> np.ndarray | None:
        shifted = matrix.copy(order="F")
        shifted[np.diag_indices_from(shifted)] += shift
        return tiled.cholesky(shifted)

    def cholesky_solve(self, factor: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return scipy.linalg.lapack.dpotrs(factor, rhs, lower=True)[0]


class Device:
    """Pure JAX. Rows are computed where their samples are, then exchanged for blocks of columns."""

    @property
    def eps(self) -> float:
        return float(jnp.finfo(jnp.result_type(float)).eps)

    @property
    def mesh(self) -> Mesh:
        return Mesh.here()

    def matrix(self, psi: Wavefunction, x: Units, column: int, width: int, centring: Centring) -> jax.Array:
        return sharded.matrix(psi, x, column, width, *centring).block_until_ready()

    def padded(self, width: int) -> int:
        return width + -width % n_devices()

    def add_gram(self, total: jax.Array | None, a: jax.Array, of_rows: bool) -> jax.Array:
        return sharded.add_gram(0.0 if total is None else total, a, of_rows).block_until_ready()

    def own(self, array: np.ndarray) -> jax.Array:
        return jnp.asarray(array)

    def compiled(self, function: Function) -> Function:
        return sharded.compiled(function)

    def layer_kernel(self, layers: Sequence[Factors], weights: np.ndarray) -> jax.Array:
        total = 0.0
        for layer in layers:
            for pair in term_pairs(layer, layer):
                total = sharded.add_term(total, *pair).block_until_ready()
        return sharded.compiled(centred_kernel)(total, weights)

    def product(self, left: jax.Array, right: np.ndarray, transpose: bool = False) -> np.ndarray:
        return to_host(sharded.product(left, right, transpose))

    def eigh(self, matrix: jax.Array) -> tuple[np.ndarray, jax.Array]:
        values, vectors = sharded.eigh(matrix)
        return to_host(values), vectors

    def cholesky(self, matrix: jax.Array, shift: float) -> jax.Array:
        return sharded.cholesky(matrix, shift)

    def cholesky_solve(self, factor: jax.Array, rhs: np.ndarray) -> np.ndarray:
        return to_host(sharded.cholesky_solve(factor, rhs))


def default_backend() -> Backend:
    return Host() if host_blas() else Device()
