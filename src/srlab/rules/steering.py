"""What a fresh batch says of the last update. `target` is what it asks for, and `carried` what that update gives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from srlab.errors import NumericalError

if TYPE_CHECKING:
    from srlab.rules.metric import Rows, Samples, Vector


def curvature(update: Vector, carried: Rows) -> float:
    """The Rayleigh quotient of S along an update. Zero if the update is."""
    length, effect = _norms(update, carried)
    return (effect / length) ** 2 if length else 0.0


def overshoot(target: Rows, carried: Rows) -> float:
    """An update that fitted its batch's noise is too large on the next batch. Zero if either is."""
    wanted, given = _norms(target, carried)
    return given / wanted if wanted else 0.0


def cosine(target: Rows, carried: Rows) -> float:
    """Zero if either is."""
    wanted, given = _norms(target, carried)
    return float(np.vdot(target / wanted, carried / given)) if wanted and given else 0.0


def phase_unrest(values: Samples) -> float:
    """The imaginary over the real variance of the local energy, at most 1."""
    if values.shape[1] == 1:
        return 0.0
    real, imaginary = (values**2).sum(axis=0)
    return float(imaginary / real) if imaginary < real else 1.0


def _norms(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    norms = float(np.linalg.norm(first)), float(np.linalg.norm(second))
    if not np.isfinite(norms).all():
        raise NumericalError("the local energies or the last update's effect are not finite")
    return norms
