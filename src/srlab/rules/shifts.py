"""Shifts from quantiles of the neural tangent kernel's spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.regression.problem import Problem

PAPER_QUANTILES = (0.9, 0.7, 0.4, 0.1)
PAPER_GRID = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
FLOOR = 1e-12  # of the largest eigenvalue

SpectrumKind = Literal["paper", "nonzero"]


def quantile_shifts(
    problem: Problem, quantiles: Sequence[float], spectrum: SpectrumKind
) -> Float[np.ndarray, "k"]:
    """The paper takes the strictly positive eigenvalues of the plainly centred kernel.

    Round-off makes about half of that kernel's null space positive, so `paper` counts exactly half of
    it, at the floor. `nonzero` leaves the null space out.
    """
    values = problem.eigenvalues()
    if len(values) == 0:
        return np.zeros(len(quantiles))
    if spectrum == "paper":
        values = np.append(values, np.zeros((problem.sample_targets.size - len(values)) // 2))
    return np.quantile(np.maximum(values, FLOOR * values.max()), quantiles)
