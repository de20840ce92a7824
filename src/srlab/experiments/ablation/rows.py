"""The ablation's stored scores, one row per checkpoint."""

from dataclasses import asdict

import pandas as pd

from srlab.diagnostics.grid import needed
from srlab.experiments.page.scores import method_rows
from srlab.experiments.page.tracked import Tracked
from srlab.stages.results import ABLATE, SWEEP


def ablation_rows(tracked: Tracked) -> pd.DataFrame:
    return method_rows(tracked.results(ABLATE))


def sweep_rows(tracked: Tracked, role: str = "sweep", curve: bool = False) -> pd.DataFrame:
    """By method and shift. `curve` picks the U-curve's scores, which may have more repeats."""
    return pd.DataFrame(
        {**found.labels, **asdict(row)}
        for found in tracked.results(SWEEP, role, required=role == "sweep")
        for row in (found.result.curve if curve else found.result.rows)
    )


def extended_rows(tracked: Tracked, method: str) -> pd.DataFrame:
    """No update, and the method on the grid and as far beyond it as its minimum calls for."""
    on_grid, beyond = (sweep_rows(tracked, role, curve=method == "sr") for role in ("sweep", "extension"))
    none, grid = on_grid[on_grid["method"] == "none"], sorted(tracked.config.diagnostics.shifts)
    rows = pd.concat([on_grid, beyond]).query("method == @method")
    residuals = rows.pivot(index="step", columns="shift", values="residual").loc[none["step"]].dropna(axis=1)
    shifts = needed(residuals.mean().to_dict(), grid, none["residual"].mean())
    shown = rows[rows["shift"].isin(shifts) & rows["step"].isin(none["step"])]
    return pd.concat([none, shown.sort_values("shift", kind="stable")])
