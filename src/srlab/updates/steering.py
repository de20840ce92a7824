"""What a fresh batch says of the last update. `target` is what it asks for, and `carried` what that update gives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from srlab.errors import NumericalError

if TYPE_CHECKING:
    from srlab.updates.metric import Gains, Rows, Samples


def overshoot(target: Rows, carried: Rows) -> float:
    """An update that fitted its batch's noise is too large on the next batch. Zero if either is."""
    wanted, given = np.linalg.norm(target), np.linalg.norm(carried)
    if not np.isfinite(wanted + given):
        raise NumericalError("the local energies or the last update's effect are not finite")
    return float(given / wanted) if wanted else 0.0


def steer_shift(shift: float, found: float, aim: float, rate: float) -> float:
    """Up where the overshoot `found` is above the aim, and down where it is below, by a bounded factor."""
    return shift * np.clip((found / aim) ** rate, 0.6, 2.0)


def gain_factors(target: Rows, carried: Rows, aim: float, rate: float) -> Gains:
    """For each channel, above 1 if their cosine is above the aim. It is 1 for a channel that nothing moves."""
    norms = np.linalg.norm(target, axis=0) * np.linalg.norm(carried, axis=0)
    cosines = np.full(len(norms), float(aim))
    np.divide((target * carried).sum(axis=0), norms, out=cosines, where=norms > 0)
    return np.exp(rate * (cosines - aim))


def phase_unrest(values: Samples) -> float:
    """The imaginary over the real variance of the local energy, at most 1."""
    if values.shape[1] == 1:
        return 0.0
    real, imaginary = (values**2).sum(axis=0)
    return float(imaginary / real) if imaginary < real else 1.0
