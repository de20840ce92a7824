"""Held-out scores at the diagnosed checkpoints: their rows, their means, and how far to trust them."""

from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import pandas as pd

from srlab.diagnostics.grid import needed
from srlab.experiments.page.document import Document
from srlab.experiments.page.notices import COINCIDENT, coincide
from srlab.experiments.page.tracked import Tracked
from srlab.stages.results import ABLATE, SWEEP, Stage

_MATERIAL = 0.1  # a correlation that lowers the variance of ten repeats by 2%


def method_rows(tracked: Tracked, stage: Stage[Any] = ABLATE) -> pd.DataFrame:
    """One row per checkpoint and method, from results that have the `methods`' scores."""
    return pd.DataFrame(
        {**found.labels, "method": method, **asdict(score)}
        for found in tracked.results(stage)
        for method, score in found.result.methods.items()
    )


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


def over_checkpoints(frame: pd.DataFrame, by: list[str], spread: Literal["se", "sd"] = "se") -> pd.DataFrame:
    """Mean residual and variance. `sd` has the divisor n, and `se` is that over the root of n."""
    groups = frame.groupby(by, sort=False)
    columns = {}
    for name in ("residual", "variance"):
        deviation = groups[name].std(ddof=0).where(groups.size() > 1)
        columns[name] = groups[name].mean()
        columns[f"{name}_{spread}"] = deviation / np.sqrt(groups.size()) if spread == "se" else deviation
    return pd.DataFrame(columns).reset_index()


def target_note(tracked: Tracked) -> str:
    return f"The target is 2 H_loc,c, in {tracked.units}."


def check_draws(tracked: Tracked, document: Document, rows: pd.DataFrame, single: str) -> None:
    """Says how far the repeats of the method `single` are correlated, and warns of quantile shifts that coincide."""
    mixtures = rows[rows["method"].str.match("mssr($|/)|grid/")]
    if steps := mixtures[mixtures["shifts"].map(coincide)]["step"].nunique():
        document.notices.append(f"{COINCIDENT} (At {steps} of {mixtures['step'].nunique()} checkpoints.)")
    correlation, settings = rows[rows["method"] == single]["correlation"].mean(), tracked.config.diagnostics
    if pd.isna(correlation):
        document.text("Repeats come from the same chains, and this run did not measure their correlation.")
        return
    allows = "allow for it" if settings.allow_for_correlation else "take them as independent"
    document.text(
        f"Consecutive repeats of single SR have a correlation of {correlation:.2f}. The variances {allows}."
    )
    if correlation > _MATERIAL and not settings.allow_for_correlation:
        advice = "Set diagnostics.allow_for_correlation=true, or raise diagnostics.sweeps."
        document.notices.append(f"The repeats are correlated, so the variances are too low. {advice}")
