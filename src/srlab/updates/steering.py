"""What a fresh batch says of the last update. `target` is what it asks for, and `carried` what that update gives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from srlab.updates.metric import Gains, Rows, Samples


def overshoot(target: Rows, carried: Rows) -> float:
    """An update that fitted its batch's noise is too large on the next batch. Zero if either is."""
    wanted = np.linalg.norm(target)
    return float(np.linalg.norm(carried) / wanted) if wanted else 0.0


def steer_shift(shift: float, found: float, aim: float, rate: float) -> float:
    """Up where the overshoot `found` is above the aim, and down where it is below, by a bounded factor."""
    return shift * np.clip((found / aim) ** rate, 0.6, 2.0)


def gain_factors(target: Rows, carried: Rows, aim: float, rate: float) -> Gains:
    """For each channel, above 1 if their cosine is above the aim. It is 1 for a channel that nothing moves."""
    norms = np.linalg.norm(target, axis=0) * np.linalg.norm(carried, axis=0)
    cosines = np.full(len(norms), float(aim))
    np.divide((target * carried).sum(axis=0), norms, out=cosines, where=norms > 0)
    return np.exp(rate * (cosines - aim))


def phases_first(gains: Gains, values: Samples, strength: float) -> Gains:
    """Amplitudes wait while the phases are unsettled, or they collapse onto a classical state."""
    if values.shape[1] == 1:
        return gains[:1]
    real, imaginary = (values**2).sum(axis=0)
    unsettled = imaginary / real if imaginary < real else 1.0
    return gains / [1 + strength * unsettled, 1]
