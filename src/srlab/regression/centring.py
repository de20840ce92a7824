"""Centring by orthonormal contrasts.

Plain centring leaves n rows of rank n - 1. A Householder reflection that maps the direction of the
mean on the first row gives n - 1 rows with the same sums of squares and no null space. With
u = sqrt(weights), they are u_i (a_i - r) for i > 1, where r = (mean + u_1 a_1) / (1 + u_1).
"""

from typing import Any

import numpy as np

TARGET_SCALE = 2.0  # the target is 2 H_loc,c, the energy gradient's convention, as in NetKet


def contrasts(values: Any, weights: Any) -> Any:
    """(..., n, m) -> (..., n - 1, m), for `weights` (n,) that sum to 1. Overwrites a NumPy input."""
    root = weights**0.5
    rest = values[..., 1:, :]
    rest -= values[..., :1, :]  # first, so that identical rows give exactly zero
    rest -= ((weights[1:] / (1 + root[0])) @ rest)[..., None, :]
    rest *= root[1:, None]
    return rest


def from_contrasts(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The transpose of `contrasts`: (..., n - 1, m) -> (..., n, m)."""
    root = np.sqrt(weights)
    scaled = rows * root[1:, None]
    rest = scaled - (weights[1:] / (1 + root[0]))[:, None] * scaled.sum(axis=-2, keepdims=True)
    return np.concatenate([-rest.sum(axis=-2, keepdims=True), rest], axis=-2)


def channels(values: np.ndarray, is_complex: bool) -> np.ndarray:
    """(n,) -> (n, 1 or 2): the real part, and the imaginary part for a complex wave function."""
    return np.stack([values.real, values.imag] if is_complex else [values.real], axis=-1)
