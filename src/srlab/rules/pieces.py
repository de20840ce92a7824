"""The small transformations that rules are made of."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from srlab.rules.settings import Shift, at_step

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.regression.problem import Problem
    from srlab.regression.step import Step

    Vector = Float[np.ndarray, "P"]
    Rows = Float[np.ndarray, "rows channels"]
    Samples = Float[np.ndarray, "samples channels"]
    Gains = Float[np.ndarray, "channels"]


def clip(values: Samples, width: float) -> Samples:
    """Centred values, with outliers pulled in to `width` times the mean size. Each keeps its phase."""
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    limit = width * sizes.mean()
    return values * np.divide(limit, sizes, out=np.ones_like(sizes), where=sizes > limit)


def resized(vector: Vector, norm: float) -> Vector:
    """Zero stays zero."""
    size = np.linalg.norm(vector)
    return vector * (norm / size) if size else vector


def in_blocks(
    vectors: Float[np.ndarray, "*m P"], shapes: list[tuple[int, int]]
) -> list[Float[np.ndarray, "*m rows columns"]]:
    """Each array of parameters as a matrix, for the shapes of `Step.blocks`."""
    parts = np.split(vectors, np.cumsum(np.prod(shapes, axis=1))[:-1], axis=-1)
    return [part.reshape(*vectors.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]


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


class Metric:
    """A diagonal metric: a gain for each channel, and a scale for each parameter.

        min over delta of the sum over channels of |A_c delta - y_c|^2 / gain_c, + shift |delta / scales|^2.

    `problem` is that regression in rescaled rows and coordinates. Everything else here is in the plain ones.
    """

    def __init__(self, problem: Problem, scales: Vector, gains: Gains | None = None) -> None:
        self._shape = problem.sample_targets.shape
        self.scales, self.gains = scales, np.ones(self._shape[1]) if gains is None else gains
        self.problem = problem.scaled(parameters=scales, channels=self.gains**-0.5)

    def centre(self, values: Samples) -> Rows:
        return self._by_channel(self.problem.centre(values))

    def predict(self, update: Float[np.ndarray, "*m P"]) -> Float[np.ndarray, "*m rows channels"]:
        return self._by_channel(self.problem.predict(update / self.scales)) * np.sqrt(self.gains)

    def solve(self, shift: float, *, target: Rows, prior: Vector | None = None) -> Vector:
        rows = (target / np.sqrt(self.gains)).ravel()
        prior = None if prior is None else prior / self.scales
        return self.scales * self.problem.solve(shift, target=rows, prior=prior)

    def _by_channel(self, rows: Float[np.ndarray, "*m R"]) -> Float[np.ndarray, "*m rows channels"]:
        return rows.reshape(*rows.shape[:-1], rows.shape[-1] // len(self.gains), len(self.gains))
