"""The ablation's stored scores, one row per checkpoint."""

from dataclasses import asdict

import pandas as pd

from srlab.reports.scores import method_rows
from srlab.reports.tracked import Tracked
from srlab.stages.results import ABLATE, SWEEP


def ablation_rows(tracked: Tracked) -> pd.DataFrame:
    return method_rows((found.labels, found.result.methods) for found in tracked.results(ABLATE))


def sweep_rows(tracked: Tracked, curve: bool = False) -> pd.DataFrame:
    """By method and shift. `curve` picks the U-curve's scores, which may have more repeats."""
    return pd.DataFrame(
        {**found.labels, **asdict(row)}
        for found in tracked.results(SWEEP)
        for row in (found.result.curve if curve else found.result.rows)
    )
