"""Held-out scores at the diagnosed checkpoints, as rows."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import pandas as pd

from srlab.experiments.page.document import Document
from srlab.experiments.page.quantiles import COINCIDENT, coincide
from srlab.experiments.page.tracked import Tracked
from srlab.stages.results import Label, MethodScore

_MATERIAL = 0.1  # a correlation that lowers the variance of ten repeats by 2%


def method_rows(checkpoints: Iterable[tuple[Mapping[str, Label], Mapping[str, MethodScore]]]) -> pd.DataFrame:
    """One row per checkpoint and method, from each checkpoint's labels and scores."""
    return pd.DataFrame(
        {**labels, "method": method, **asdict(score)}
        for labels, methods in checkpoints
        for method, score in methods.items()
    )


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
