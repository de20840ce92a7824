"""Repeats that come from the same chains, as a first-order autoregression."""

import numpy as np
from scipy.optimize import brentq

_RANGE = (-0.5, 0.9)  # beyond this a few repeats say nothing


def expected_scatter(correlation: float, repeats: int) -> float:
    """The mean sample variance (divisor repeats - 1) of such repeats, over their true variance."""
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
