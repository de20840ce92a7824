"""Intervals of paired differences, by the paper's convention. One that cannot be estimated is NaN, and shows as a blank."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.stats import t

from srlab.experiments.page.wording import number


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def includes_zero(self) -> bool:
        return not (self.low > 0 or self.high < 0)

    def __str__(self) -> str:
        ends = f"95% interval {number(self.low, 2)} to {number(self.high, 2)}"
        return f"{number(self.mean, 2)} ({'no interval' if np.isnan(self.low) else ends})"


def paired_interval(differences: Iterable[float], looks: int = 1) -> Interval:
    """The 95% Student-t interval for the mean of paired differences, widened for that many `looks` at the data."""
    values = np.fromiter(differences, float)
    if len(values) < 2:
        return Interval(float(values[0]) if len(values) else np.nan, np.nan, np.nan)
    half = t.ppf(1 - 0.025 / looks, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return Interval(values.mean(), values.mean() - half, values.mean() + half)
