"""The validation residual and the multi-batch variance of many stored updates, in one pass."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq

from srlab.regression.centring import centred, channels
from srlab.regression.derivatives import predictions
from srlab.sampling.batch import Batch
from srlab.sampling.statistics import spread
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.objectives import LowestEnergy

Key = TypeVar("Key", bound=Hashable)
_BLOCK_SAMPLES = 2048  # predictions held at once
_N_PARTS = 32  # independent parts of the validation set, for its share of the uncertainty
_RANGE = (-0.5, 0.9)  # beyond this a few repeats say nothing


@dataclass(frozen=True)
class Score:
    """One method at one checkpoint. Standard errors cover both the repeats and the validation set.

    With one repeat, or one validation chain, they are NaN. So is the variance of one repeat.
    """

    residual: float
    residual_se: float
    variance: float
    variance_se: float
    correlation: float  # between the predictions of one repeat and the next


class _Moments:
    """Sums of squares about the overall mean, by part, without keeping the values."""

    def __init__(self, n_parts: int, n_channels: int, n_columns: int) -> None:
        self.counts = np.zeros(n_parts)
        self.sums = np.zeros((n_parts, n_channels, n_columns))
        self.squares = np.zeros((n_parts, n_columns))
        self.origin: Float[np.ndarray, "channels columns"] | None = None

    def add(
        self, values: Float[np.ndarray, "samples channels columns"], parts: Int[np.ndarray, "samples"]
    ) -> None:
        if self.origin is None:
            self.origin = values.mean(axis=0)  # near the final mean, so that nothing cancels
        for part in np.unique(parts):
            shifted = values[parts == part] - self.origin
            self.counts[part] += len(shifted)
            self.sums[part] += shifted.sum(axis=0)
            self.squares[part] += (shifted**2).sum(axis=(0, 1))

    def mean_squares(self) -> Float[np.ndarray, "parts columns"]:
        mean = self.sums.sum(axis=0) / self.counts.sum()
        about_mean = self.squares - 2 * (self.sums * mean).sum(axis=1)
        return about_mean / self.counts[:, None] + (mean**2).sum(axis=0)


def score(
    psi: Wavefunction,
    validation: Batch,
    banks: Mapping[Key, Float[np.ndarray, "repeats P"]],
    allow_for_correlation: bool = False,
) -> dict[Key, Score]:
    """A bank holds one method's updates, in the order in which they were drawn. All banks have the same repeats.

    residual = mean |O_c . delta - 2 H_loc,c|^2, and variance = mean |O_c . (delta - bank mean)|^2 with
    divisor repeats - 1. Both are centred per group. Correlated repeats scatter less than independent ones;
    `allow_for_correlation` corrects the variance and the standard errors for that.
    """
    updates = np.concatenate(list(banks.values()))
    repeats, n_units = len(updates) // len(banks), validation.n_units
    per_unit, n_parts = validation.n_samples // n_units, min(_N_PARTS, n_units)
    moments = _Moments(n_parts, psi.n_channels, 3 * len(updates))
    targets = channels(LowestEnergy().target(psi, validation), psi.is_complex)[..., None]
    size = _BLOCK_SAMPLES if validation.n_groups == 1 else max(1, _BLOCK_SAMPLES // per_unit) * per_unit
    for start in range(0, validation.n_samples, size):
        predicted = predictions(psi, validation.flat_inputs[start : start + size], updates)
        target = targets[start : start + size]
        by_bank = predicted.reshape(*predicted.shape[:2], len(banks), repeats)
        scatter = (by_bank - by_bank.mean(axis=-1, keepdims=True)).reshape(predicted.shape)
        steps = np.diff(by_bank, axis=-1, prepend=by_bank[..., :1]).reshape(predicted.shape)
        values = np.concatenate([predicted - target, scatter, steps], axis=-1)
        if validation.n_groups > 1:
            values = centred(values, len(values) // per_unit)
        moments.add(values, np.arange(start, start + len(values)) // per_unit % n_parts)
    squares = moments.mean_squares().reshape(n_parts, 3, len(banks), repeats)
    return {
        key: _score(squares[:, :, i], moments.counts, allow_for_correlation) for i, key in enumerate(banks)
    }


def _score(
    squares: Float[np.ndarray, "parts 3 repeats"],
    counts: Float[np.ndarray, "parts"],
    allow_for_correlation: bool,
) -> Score:
    repeats = squares.shape[-1]
    bessel = repeats / (repeats - 1) if repeats > 1 else np.nan
    residuals, scatter, successive = squares[:, 0], bessel * squares[:, 1], bessel * squares[:, 2] / 2
    correlation = lag_correlation(_estimate(scatter, counts)[0], _estimate(successive, counts)[0], repeats)
    widening = 1.0
    if allow_for_correlation and np.isfinite(correlation):
        scatter = scatter / expected_scatter(correlation, repeats)
        widening = max(1.0, (1 + correlation) / (1 - correlation))
    return Score(*_estimate(residuals, counts, widening), *_estimate(scatter, counts, widening), correlation)


def _estimate(
    table: Float[np.ndarray, "parts repeats"], counts: Float[np.ndarray, "parts"], widening: float = 1.0
) -> tuple[float, float]:
    """The mean of the table, and the standard error from the scatter along both axes."""
    by_repeat, by_part = np.average(table, axis=0, weights=counts), table.mean(axis=1)
    squared_error = widening * spread(by_repeat) / len(by_repeat) + spread(by_part) / len(by_part)
    return float(by_repeat.mean()), float(np.sqrt(squared_error))


def expected_scatter(correlation: float, repeats: int) -> float:
    """The mean sample variance of repeats that follow a first-order autoregression, over their true variance."""
    lags = np.arange(1, repeats)
    return float(1 - 2 * ((repeats - lags) * correlation**lags).sum() / (repeats * (repeats - 1)))


def lag_correlation(scatter: float, successive: float, repeats: int) -> float:
    """From the sample variance and half the mean squared difference of neighbours. NaN for under 3 repeats."""
    if repeats < 3 or not scatter > 0:
        return float("nan")

    def excess(correlation: float) -> float:
        return (1 - correlation) / expected_scatter(correlation, repeats) - successive / scatter

    low, high = _RANGE
    return low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high)
