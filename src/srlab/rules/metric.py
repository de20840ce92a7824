"""A diagonal metric: a gain for each channel, and a scale for each parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.regression.problem import Problem

    Vector = Float[np.ndarray, "P"]
    Rows = Float[np.ndarray, "rows channels"]
    Samples = Float[np.ndarray, "samples channels"]
    Gains = Float[np.ndarray, "channels"]


class Metric:
    """min over delta of the sum over channels of |A_c delta - y_c|^2 / gain_c, + shift |delta / scales|^2.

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
