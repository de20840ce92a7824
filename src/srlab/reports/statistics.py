"""Error bars, by the paper's conventions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import t


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def includes_zero(self) -> bool:
        return self.low <= 0 <= self.high


def paired_interval(differences: Any) -> Interval:
    """The 95% Student-t interval for the mean of paired differences."""
    values = np.asarray(differences, float)
    if len(values) < 2:
        return Interval(float(values[0]) if len(values) else np.nan, -np.inf, np.inf)
    half = t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return Interval(values.mean(), values.mean() - half, values.mean() + half)


def over_checkpoints(frame: pd.DataFrame, by: list[str], spread: str = "se") -> pd.DataFrame:
    """Mean residual and variance. `sd` has the divisor n, and `se` is that over the root of n."""
    groups = frame.groupby(by, sort=False)
    columns = {}
    for name in ("residual", "variance"):
        deviation = groups[name].std(ddof=0)
        columns[name] = groups[name].mean()
        columns[f"{name}_{spread}"] = deviation / np.sqrt(groups.size()) if spread == "se" else deviation
    return pd.DataFrame(columns).reset_index()
