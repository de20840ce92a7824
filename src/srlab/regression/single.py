"""A float32 Jacobian and kernel under mixed precision: when to try them, and how to solve with them."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "rows 1"]
Update = Float[np.ndarray, "1 P"]

_LEAST_WORK = 1e10  # operations in a kernel; under it, the time saved would not pay for a second compilation
_MARGIN = 5  # the shift over the kernel's round-off; a refinement then leaves about a third of the error
_TOLERANCE, _REFINEMENTS = 3e-3, 8


def single_pays(n_rows: int, n_columns: int) -> bool:
    return n_rows**2 * n_columns >= _LEAST_WORK


def single_suffices(shift: float, trace: float, n_rows: int) -> bool:
    """Whether the shift outweighs the kernel's round-off. False for a trace that is not finite.

    Each element is off by about eps times the mean diagonal one, so the error's norm is sqrt(n) times that.
    """
    return shift > _MARGIN * float(np.finfo(np.float32).eps) * trace / math.sqrt(n_rows)


def refined(
    invert: Callable[[Rows], Rows],
    pull_back: Callable[[Rows], Update],
    predict: Callable[[Update], Rows],
    shift: float,
    target: Rows,
) -> Update | None:
    """A^T (A A^T + shift)^-1 target, from an inexact inverse. None unless the corrections die out.

    Residuals come from products with A, which lose half as many digits as its kernel does.
    """
    x = invert(target)
    update = pull_back(x)
    for _ in range(_REFINEMENTS):
        step = invert(target - predict(update) - shift * x)
        correction = pull_back(step)
        x, update = x + step, update + correction
        if np.linalg.norm(correction) <= _TOLERANCE * np.linalg.norm(update) < np.inf:
            return update
    return None
