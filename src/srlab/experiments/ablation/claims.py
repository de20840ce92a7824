"""Which of the paper's claims a run bears out, judged on differences that are paired by checkpoint."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from srlab.experiments.page.document import Document
from srlab.experiments.page.scores import extended_rows, method_rows
from srlab.experiments.page.statistics import Interval, paired_interval
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import change, count, method, number

HOLDS, REVERSED, OPEN = "holds", "reversed", "not resolved"

# Each says that the first method's score is below the second's.
_GENERAL = [
    ("residual", "mssr", "sr"),
    ("variance", "mssr", "sr"),
    ("variance", "independent_uniform", "shared_uniform"),
]
_BOTH = [*_GENERAL, ("residual", "bagged_tuned", "mssr"), ("variance", "bagged_tuned", "mssr")]
_ORDERINGS = {
    "tfim": [
        *_BOTH,
        ("residual", "mssr", "bagged"),
        ("variance", "bagged", "mssr"),
        ("residual", "shared_uniform", "sr"),
    ],
    "j1j2": [*_BOTH, ("residual", "bagged", "mssr"), ("residual", "sr", "shared_uniform")],
}


class Claim(NamedTuple):
    """It holds if `difference` is below zero."""

    text: str
    measured: str
    difference: Interval

    @property
    def verdict(self) -> str:
        return HOLDS if self.difference.high < 0 else REVERSED if self.difference.low > 0 else OPEN


def u_shape(residuals: pd.DataFrame) -> Claim:
    """From residuals by checkpoint and shift: the minimum must be below both ends, each beyond the noise."""
    means, text = residuals.mean(), "Single SR's held-out residual is U-shaped in the shift"
    lowest, ends = means.idxmin(), (means.index[0], means.index[-1])
    if lowest in ends and len(means) > 2:  # an edge resolved below every inner shift is no U
        inner = means.iloc[1:-1].idxmin()
        measured = f"Shift {number(inner)} minus the lowest, at the edge, {number(lowest)}"
        return Claim(text, measured, paired_interval(residuals[inner] - residuals[lowest]))
    sides = {end: paired_interval(residuals[lowest] - residuals[end]) for end in ends}
    weaker = max(sides, key=lambda end: sides[end].high)
    measured = f"The lowest, at {number(lowest)}, minus the less distinct end, {number(weaker)}"
    return Claim(text, measured, sides[weaker])


def falling(variances: pd.DataFrame) -> Claim:
    """It must fall from end to end, and rise beyond the noise at no step of the grid."""
    shifts, text = variances.columns, "Single SR's variance falls as the shift grows"
    rises = [
        (a, b)
        for a, b in pairwise(shifts)
        if paired_interval(variances[b] - variances[a], len(shifts) - 1).low > 0
    ]
    start, end = rises[0] if rises else (shifts[0], shifts[-1])
    difference = paired_interval(variances[end] - variances[start])
    return Claim(text, f"Shift {number(end)} minus {number(start)}", difference)


def _ordering(rows: pd.DataFrame, score: str, lower: str, higher: str) -> Claim:
    wide = rows.pivot(index="step", columns="method", values=score)
    differences = wide[lower] - wide[higher]
    average = change(wide[lower].mean(), wide[higher].mean())
    measured = f"{average} on average, and lower at {(differences < 0).sum()} of {len(wide)}"
    text = f"{score.capitalize()}: {method(lower)} is below {method(higher)}"
    return Claim(text, measured, paired_interval(differences))


def _claims(tracked: Tracked, system: str) -> Iterator[Claim]:
    if system != "j1j2":
        curve = extended_rows(tracked, "sr").query("method == 'sr'")
        residuals, variances = (
            curve.pivot(index="step", columns="shift", values=score) for score in ("residual", "variance")
        )
        yield from (u_shape(residuals), falling(variances))
    rows = method_rows(tracked)
    yield from (_ordering(rows, *ordering) for ordering in _ORDERINGS.get(system, _GENERAL))


def verdicts(tracked: Tracked, document: Document) -> None:
    system = tracked.stored_config["system"]["name"]
    claims, is_papers = list(_claims(tracked, system)), system in _ORDERINGS
    tally = Counter(claim.verdict for claim in claims)
    whose = "the paper's claims for this system" if is_papers else "the method's predictions"
    document.found(
        f"Of {whose}, this run bears out {tally[HOLDS]}, reverses {tally[REVERSED]} and leaves {tally[OPEN]} unresolved."
    )
    document.heading(
        "The paper's claims in this run" if is_papers else "The method's predictions in this run"
    )
    if not is_papers:
        document.text(
            "The paper makes no claim about this system. These are what its account of SR predicts in general."
        )
    rows = method_rows(tracked)
    document.table(
        "claims",
        [
            {"claim": c.text, "verdict": c.verdict, "measured": c.measured, **c.difference._asdict()}
            for c in claims
        ],
        f"Differences paired over {count(rows['step'].nunique(), 'checkpoint')}, with their 95% Student-t interval. A "
        "claim holds if the interval lies below zero, and is reversed if it lies above.",
        headers={"mean": "Difference"},
    )
    against = _ordering(rows, "residual", "sr", "none")
    is_as_released = system == "j1j2" and against.difference.mean > 0
    note = " In the paper's released J1-J2 data it is higher too." if is_as_released else ""
    document.text(
        f"Against making no update, standard SR's residual is {against.measured} checkpoints.{note}"
    )
    if "pooled" in set(rows["method"]):
        pooled = _ordering(rows, "residual", "pooled", "bagged_tuned")
        document.text(
            f"Not from the paper: against the oracle, the pooled regression's residual is {pooled.measured} checkpoints."
        )
