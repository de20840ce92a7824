"""Error bars, by the paper's conventions. One that cannot be estimated is NaN, and shows as a blank."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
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
        ends = (
            "no interval"
            if np.isnan(self.low)
            else f"95% interval {number(self.low, 2)} to {number(self.high, 2)}"
        )
        return f"{number(self.mean, 2)} ({ends})"


def paired_interval(differences: Iterable[float], looks: int = 1) -> Interval:
    """The 95% Student-t interval for the mean of paired differences, widened for that many `looks` at the data."""
    values = np.fromiter(differences, float)
    if len(values) < 2:
        return Interval(float(values[0]) if len(values) else np.nan, np.nan, np.nan)
    half = t.ppf(1 - 0.025 / looks, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return Interval(values.mean(), values.mean() - half, values.mean() + half)


def over_checkpoints(frame: pd.DataFrame, by: list[str], spread: Literal["se", "sd"] = "se") -> pd.DataFrame:
    """Mean residual and variance. `sd` has the divisor n, and `se` is that over the root of n."""
    groups = frame.groupby(by, sort=False)
    columns = {}
    for name in ("residual", "variance"):
        deviation = groups[name].std(ddof=0).where(groups.size() > 1)
        columns[name] = groups[name].mean()
        columns[f"{name}_{spread}"] = deviation / np.sqrt(groups.size()) if spread == "se" else deviation
    return pd.DataFrame(columns).reset_index()
