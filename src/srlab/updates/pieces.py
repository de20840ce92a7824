"""The small transformations that rules are made of. The diagonal metric is in `metric.py`."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srlab.updates.settings import Shift, at_step

if TYPE_CHECKING:
    from srlab.regression.problem import Problem
    from srlab.regression.step import Step
    from srlab.updates.metric import Metric, Rows, Samples, Vector


def clip(values: Samples, width: float) -> Samples:
    """Centred values, with outliers pulled in to `width` times the mean size. Each keeps its phase."""
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    limit = width * sizes.mean()
    return values * np.divide(limit, sizes, out=np.ones_like(sizes), where=sizes > limit)


def with_momentum(
    problem: Problem | Metric,
    shift: float,
    momentum: float,
    previous: Vector,
    target: np.ndarray,
    carried: np.ndarray | None = None,
) -> Vector:
    """SPRING's solve, which shrinks towards momentum * previous. `carried` is A previous, if that is known."""
    if carried is None:
        return problem.solve(shift, target=target, prior=momentum * previous)
    return momentum * previous + problem.solve(shift, target=target - momentum * carried)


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


class Move(NamedTuple):
    """What the optimizer makes of a direction."""

    direction: Vector
    displacement: Vector
    predicted: Rows  # the change of log psi, to first order
    scale: float  # by which the direction was shortened
    rate: float | None  # None unless the optimizer is plain descent


def capped_move(step: Step, metric: Metric, direction: Vector, limit: float) -> Move:
    """The direction is shortened so that plain descent changes log psi by at most `limit`."""
    move = step.displacement(direction)
    predicted = metric.predict(move)
    if not predicted.any():
        return Move(direction, move, predicted, 1.0, None)
    rate, scale = -(move @ direction) / (direction @ direction), cap(predicted, limit)
    direction = scale * direction
    taken = move if scale == 1 else step.displacement(direction)
    if np.linalg.norm(taken + rate * direction) <= 1e-3 * np.linalg.norm(taken):
        return Move(direction, scale * move, scale * predicted, scale, rate)
    return Move(direction, taken, metric.predict(taken), scale, None)


def departure(metric: Metric, move: Move) -> tuple[Rows, float]:
    """The real change of log psi minus its prediction, and the nonlinearity: the ratio of their norms.

    Both are zero if round-off could explain them.
    """
    if move.predicted.any():
        change, round_off = metric.problem.change(move.displacement)
        error = change.reshape(move.predicted.shape) - move.predicted
        if not np.linalg.norm(error) <= round_off:
            nonlinearity = float(np.linalg.norm(error) / np.linalg.norm(move.predicted))
            return error, nonlinearity if nonlinearity < 1e30 else 1e30
    return np.zeros_like(move.predicted), 0.0


def second_order(metric: Metric, shift: float, move: Move, error: Rows) -> Vector:
    """The addition to the direction that cancels the departure `error`. It is never longer than the direction."""
    if move.rate is None or not error.any():  # other optimizers would distort it
        return np.zeros_like(move.direction)
    correction = metric.solve(shift, target=error) / move.rate
    return correction / max(1.0, np.linalg.norm(correction) / np.linalg.norm(move.direction))


def steer_shift(shift: float, nonlinearity: float, aim: float, rate: float) -> float:
    """Up where the step was less linear than the aim, and down where it was more, by a bounded factor."""
    return shift * np.clip((nonlinearity / aim) ** rate, 0.6, 2.0)
