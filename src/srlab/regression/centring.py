"""Centring within groups, plainly or by orthonormal contrasts.

Plain centring leaves n rows of rank n - 1. A Householder reflection that maps the direction of the
mean on the first row gives n - 1 rows with the same sums of squares and no null space. With
u = sqrt(weights), they are u_i (a_i - r) for i > 1, where r = (mean + u_1 a_1) / (1 + u_1).
"""

import math
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Inexact

Values = TypeVar("Values", np.ndarray, jax.Array)


def centred(
    values: Float[np.ndarray, "samples *rest"], n_groups: int, weights: Float[np.ndarray, "n"] | None = None
) -> Float[np.ndarray, "samples *rest"]:
    """Each group of n consecutive samples about its own mean, under `weights` that sum to 1 or equal ones."""
    grouped = values.reshape(n_groups, -1, *values.shape[1:])
    means = grouped.mean(axis=1) if weights is None else np.tensordot(weights, grouped, (0, 1))
    return (grouped - means[:, None]).reshape(values.shape)


def contrasts(values: Values, weights: Values) -> Values:
    """(..., n, m) -> (..., n - 1, m), for `weights` (n,) that sum to 1. Overwrites a NumPy input."""
    root = weights**0.5
    rest = values[..., 1:, :]
    rest -= values[..., :1, :]  # first, so that identical rows give exactly zero
    rest -= ((weights[1:] / (1 + root[0])) @ rest)[..., None, :]
    rest *= root[1:, None]
    return rest


def row_contrasts(values: Values, weights: Values) -> Values:
    """(samples, channels, m) -> (rows, m), for groups of equal mass that each have these `weights`."""
    n_groups, channels = len(values) // len(weights), values.shape[1]
    rows = contrasts(values.reshape(n_groups, len(weights), -1), weights)
    if n_groups > 1:
        rows /= math.sqrt(n_groups)
    return rows.reshape((len(values) - n_groups) * channels, values.shape[-1])


def from_contrasts(
    rows: Float[np.ndarray, "*groups n-1 m"], weights: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "*groups n m"]:
    """The transpose of `contrasts`."""
    root = np.sqrt(weights)
    scaled = rows * root[1:, None]
    rest = scaled - (weights[1:] / (1 + root[0]))[:, None] * scaled.sum(axis=-2, keepdims=True)
    return np.concatenate([-rest.sum(axis=-2, keepdims=True), rest], axis=-2)


def channels(values: Inexact[np.ndarray, "n"], is_complex: bool) -> Float[np.ndarray, "n channels"]:
    """The real part, and the imaginary part for a complex wave function."""
    return np.stack([values.real, values.imag] if is_complex else [values.real], axis=-1)
