"""The methods side by side."""

import numpy as np
import pandas as pd

from srlab.experiments.ablation import claims, shifts
from srlab.experiments.ablation.published import ABLATION
from srlab.experiments.ablation.rows import ablation_rows
from srlab.experiments.page import training, wording
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, ORANGE, RESIDUAL, VARIANCE, literal, panels
from srlab.experiments.page.scores import check_draws, target_note
from srlab.experiments.page.statistics import over_checkpoints
from srlab.experiments.page.tracked import Tracked
from srlab.stages.results import ABLATE

_SCORES = ("residual", "variance")
_PAPERS = ("none", *ABLATION["tfim"])


def _label(method: str) -> str:
    return wording.method(method) + ("" if method in _PAPERS else " (not from the paper)")


def methods(tracked: Tracked, document: Document) -> None:
    rows, settings = ablation_rows(tracked), tracked.config.diagnostics
    table, checkpoints = (
        over_checkpoints(rows, ["method"]),
        wording.count(rows["step"].nunique(), "checkpoint"),
    )
    means = table.set_index("method")
    residual, variance = (wording.change(means.loc["mssr", key], means.loc["sr", key]) for key in _SCORES)
    document.found(
        f"Over {checkpoints}, MS-SR's held-out residual is {residual} than standard SR's, and its variance {variance}.",
        {f"{key}/{method}": means.loc[method, key] for method in means.index for key in _SCORES},
    )
    document.heading("Ablation")
    document.table(
        "ablation",
        table,
        f"Means over {checkpoints} of {settings.repeats} repeats on paired draws, K = {settings.k}. The error is the "
        f"standard deviation over checkpoints (divisor n) over √n. {target_note(tracked)} Standard and bagged SR use "
        "the training shift. The oracle's was chosen on the data that it is scored on.",
        headline=True,
        method=_label,
    )
    _bars(document, means)
    check_draws(tracked, document, rows, "sr")
    _reductions(tracked, document, means)


def _bars(document: Document, means: pd.DataFrame) -> None:
    figure, axes = panels(2, height=3.8, sharey=True)
    updates, none = means.drop("none"), means.loc["none", "residual"]
    labels = [literal(_label(method)) for method in updates.index]
    for ax, name, label, colour in zip(axes, _SCORES, (RESIDUAL, VARIANCE), (BLUE, ORANGE), strict=True):
        ax.barh(labels, updates[name], xerr=updates[f"{name}_se"], color=colour, capsize=2)
        ax.set(xlabel=label)
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    if none < 1.6 * updates["residual"].max():
        axes[0].axvline(none, color="black", ls=":")
    axes[0].set_title(f"no update: {none:.3g}", loc="right", fontsize="medium")
    axes[0].invert_yaxis()
    document.figure("ablation", figure, "The same means, with one standard error.")


def _reductions(tracked: Tracked, document: Document, means: pd.DataFrame) -> None:
    published, rows = ABLATION.get(tracked.stored_config["system"]["name"], {}), []
    for method in means.index.drop(["none", "sr"]):
        row = {"method": method}
        for i, name in enumerate(_SCORES):
            row[f"{name}_reduction_%"] = round(100 * (1 - means.loc[method, name] / means.loc["sr", name]), 1)
            if method in published:
                row[f"paper_{name}_reduction_%"] = round(
                    100 * (1 - published[method][i] / published["sr"][i]), 1
                )
        rows.append(row)
    caption = "Reduction relative to standard SR at the training shift; a negative one is an increase."
    caption += " The paper's figures are at its own scale." if published else ""
    document.table("reductions", rows, caption, method=_label)
    # Seconds differ between runs, so they stay out of the tables that are compared.
    costs = [found.result.cost for found in tracked.results(ABLATE)]
    seconds = [f"{wording.method(m)} {np.median([cost[m].seconds for cost in costs]):.2g}" for m in costs[0]]
    document.text(
        f"Seconds to build one update from batches already drawn (median over checkpoints): {'; '.join(seconds)}. "
        "The oracle's search and the multi-shift methods' spectrum batch come on top."
    )


SECTIONS = [
    methods,
    shifts.u_curve,
    claims.verdicts,
    shifts.bagged,
    shifts.baselines,
    shifts.continuous,
    training.curve,
    training.endpoint,
]
