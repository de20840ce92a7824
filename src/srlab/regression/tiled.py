"""BLAS's symmetric product and LAPACK's Cholesky factorisation, on lower triangles of any size.

On several threads, OpenBLAS 0.3.30 ends the process with a segmentation fault in both once the matrix has
about 16,000 rows. Large matrices therefore go tile by tile.
"""

from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

Square = Float[np.ndarray, "side side"]
_TILE = 8192


def _tiles(n: int) -> list[slice]:
    size = _TILE // 2
    return [slice(start, start + size) for start in range(0, n, size)]


def add_gram(total: Square | None, a: Float[np.ndarray, "rows width"], of_rows: bool) -> Square:
    """total + A A^T or, unless `of_rows`, total + A^T A. Overwrites `total`; None stands for zero."""
    rows = a if of_rows else a.T
    if len(rows) <= _TILE:
        beta = 0.0 if total is None else 1.0
        syrk = blas.get_blas_funcs("syrk", dtype=a.dtype)
        return syrk(1.0, a.T, beta, total, trans=of_rows, lower=True, overwrite_c=True)
    total = np.zeros((len(rows), len(rows)), a.dtype, order="F") if total is None else total
    for i, j in combinations_with_replacement(_tiles(len(rows)), 2):
        total[j, i] += (rows[i] @ rows[j].T).T
    return total


def cholesky(matrix: Square) -> Square | None:
    """The lower factor, in place of the Fortran-ordered `matrix`. None unless it is positive definite."""
    if len(matrix) <= _TILE:
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        return None if failed else factor
    for i, j in combinations_with_replacement(_tiles(len(matrix)), 2):
        tile = matrix[j, i] - (matrix[i, : i.start] @ matrix[j, : i.start].T).T
        if i == j:
            if (corner := cholesky(tile)) is None:
                return None
            matrix[i, i] = corner
        else:
            matrix[j, i] = blas.dtrsm(1.0, corner, tile, side=1, lower=True, trans_a=True, overwrite_b=True)
    return matrix
