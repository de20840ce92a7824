"""The small transformations that rules are made of. The diagonal metric is in `metric.py`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from srlab.rules.settings import Shift, at_step

if TYPE_CHECKING:
    from srlab.regression.problem import Problem
    from srlab.regression.step import Step
    from srlab.rules.metric import Metric, Samples, Vector


def clip(values: Samples, width: float) -> Samples:
    """Centred values, with outliers pulled in to `width` times the mean size. Each keeps its phase."""
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    limit = width * sizes.mean()
    return values * np.divide(limit, sizes, out=np.ones_like(sizes), where=sizes > limit)


def with_momentum(
    problem: Problem | Metric, shift: float, momentum: float, previous: Vector, target: np.ndarray
) -> Vector:
    """SPRING's solve, which shrinks towards momentum * previous."""
    return problem.solve(shift, target=target, prior=momentum * previous)


def resized(vector: Vector, norm: float) -> Vector:
    """Zero stays zero."""
    size = np.linalg.norm(vector)
    return vector * (norm / size) if size else vector


def cap(change: np.ndarray, limit: float) -> float:
    """The factor, at most 1, that brings the norm of `change` within `limit`."""
    size = float(np.linalg.norm(change))
    return min(1.0, limit / size) if size else 1.0


def within(step: Step, direction: Vector, max_step: Shift | None) -> tuple[Vector, dict[str, float]]:
    """The direction, shortened so that plain descent moves the parameters by at most `max_step`, and what to log."""
    if max_step is None:
        return direction, {}
    scale = cap(step.displacement(direction), at_step(max_step, step.index, "max_step"))
    return scale * direction, {"step_scale": scale}
