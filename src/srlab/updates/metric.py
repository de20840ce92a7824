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

_PROBES = 16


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

    def predict(self, update: Vector) -> Rows:
        return self._by_channel(self.problem.predict(update / self.scales)) * np.sqrt(self.gains)

    def solve(self, shift: float, *, target: Rows, prior: Vector | None = None) -> Vector:
        rows = (target / np.sqrt(self.gains)).ravel()
        prior = None if prior is None else prior / self.scales
        return self.scales * self.problem.solve(shift, target=rows, prior=prior)

    def curvature(self, seed: int) -> Vector:
        """Hutchinson's estimate of the diagonal of S, up to a factor, with the channels as weighted here."""
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (*self._shape, _PROBES))
        probes = self.problem.centre(np.moveaxis(signs, -1, 0))
        return (self.problem.pull_back(probes) ** 2).mean(axis=0) / self.scales**2

    def _by_channel(self, rows: Float[np.ndarray, "R"]) -> Rows:
        return rows.reshape(-1, len(self.gains))


def equalising_scales(curvature: Vector, floor: float) -> Vector:
    """Half-way, in logarithm, to equal curvature in every parameter. The trace of S stays as it is."""
    if not curvature.any():
        return np.ones_like(curvature)
    squares = (curvature / curvature.mean() + floor) ** -0.5
    return np.sqrt(squares / np.average(squares, weights=curvature))


def running_curvature(curvature: Vector, metric: Metric, index: int, every: int, memory: float) -> Vector:
    """A running mean of the relative curvature, which takes in an estimate on one step in `every`."""
    if index % every:
        return curvature
    fresh = metric.curvature(index)
    return memory * curvature + (1 - memory) * fresh / fresh.mean()


def phases_first(gains: Gains, values: Samples, strength: float) -> Gains:
    """Amplitudes wait while the phases are unsettled, or they collapse onto a classical state."""
    if values.shape[1] == 1:
        return gains[:1]
    real, imaginary = (values**2).sum(axis=0)
    unsettled = imaginary / real if imaginary < real else 1.0
    return gains / [1 + strength * unsettled, 1]


def steer_gains(gains: Gains, target: Rows, carried: Rows, aim: float, rate: float) -> Gains:
    """By the cosine between what this batch asks for and what the last step did, against the one aimed at."""
    norms = np.linalg.norm(target, axis=0) * np.linalg.norm(carried, axis=0)
    cosines = np.full(len(gains), aim)
    np.divide((target * carried).sum(axis=0), norms, out=cosines[: len(norms)], where=norms > 0)
    return gains * np.exp(rate * (cosines - aim))
