"""Held-out scores at the diagnosed checkpoints, as rows."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import pandas as pd

from srlab.reports.tracked import Tracked
from srlab.stages.results import Label, MethodScore


def method_rows(checkpoints: Iterable[tuple[Mapping[str, Label], Mapping[str, MethodScore]]]) -> pd.DataFrame:
    """One row per checkpoint and method, from each checkpoint's labels and scores."""
    return pd.DataFrame(
        {**labels, "method": method, **asdict(score)}
        for labels, methods in checkpoints
        for method, score in methods.items()
    )


def target_note(tracked: Tracked) -> str:
    return f"The target is 2 H_loc,c, in {tracked.units}."
