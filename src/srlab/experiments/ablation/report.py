"""The methods side by side, their scores against the shift, and the shifts that were selected."""

from dataclasses import asdict

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srlab.experiments.ablation.claims import verdicts
from srlab.experiments.page import observables, training, wording
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, GREY, ORANGE, SCORES, SHIFT, literal, log_if_positive, panels
from srlab.experiments.page.scores import (
    check_draws,
    extended_rows,
    method_rows,
    over_checkpoints,
    sweep_rows,
    target_note,
)
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import number
from srlab.stages.results import ABLATE, TUNE

# The paper's means over ten checkpoints, from the summary released with it (github.com/takh04/sr_filter).
ABLATION = {  # (residual, variance)
    "tfim": {
        "sr": (0.011164, 0.002434),
        "bagged": (0.009333, 0.000613),
        "bagged_tuned": (0.006166, 0.001244),
        "shared_uniform": (0.009287, 0.003622),
        "shared_stacked": (0.009092, 0.003099),
        "independent_uniform": (0.006874, 0.001210),
        "mssr": (0.006802, 0.001389),
    },
    "j1j2": {
        "sr": (4.783, 1.102),
        "bagged": (3.979, 0.281),
        "bagged_tuned": (3.918, 0.225),
        "shared_uniform": (4.856, 1.053),
        "shared_stacked": (4.648, 0.887),
        "independent_uniform": (4.123, 0.336),
        "mssr": (4.128, 0.373),
    },
}
_PAPERS = ("none", *ABLATION["tfim"])
_BASELINES = {
    "bagged": "bagged SR, lambda_train",
    "bagged_tuned": "bagged SR, lambda_tuned (oracle)",
    "mssr": "MS-SR",
}
_SINGLE = "single SR, lambda_single (oracle)"
_IN_WORDS = {
    _SINGLE: "Single SR, its best shift (oracle)",
    _BASELINES["bagged"]: "Bagged SR, training shift",
    _BASELINES["bagged_tuned"]: "Bagged SR, its best shift (oracle)",
}
_SHIFT_HEADERS = {
    "lambda_single": "Best for single SR",
    "lambda_tuned": "Best for bagged SR",
    "tuned_at_edge": None,
    "at_edge": "At the grid's edge",
    "mssr_shifts": "MS-SR's shifts",
    "mssr_weights": "MS-SR's weights",
    "pooled_shifts": "Pooled shift",
}


def _labels(methods: pd.Index) -> dict[str, str]:
    return {key: wording.method(key) + ("" if key in _PAPERS else " (not from the paper)") for key in methods}


def methods(tracked: Tracked, document: Document) -> None:
    rows, settings = method_rows(tracked), tracked.config.diagnostics
    table = over_checkpoints(rows, ["method"])
    checkpoints = wording.count(rows["step"].nunique(), "checkpoint")
    means = table.set_index("method")
    residual, variance = (wording.change(means.loc["mssr", key], means.loc["sr", key]) for key in SCORES)
    document.found(
        f"Over {checkpoints}, MS-SR's held-out residual is {residual} than standard SR's, and its variance {variance}.",
        {f"{key}/{method}": means.loc[method, key] for method in means.index for key in SCORES},
    )
    document.heading("Ablation")
    document.table(
        "ablation",
        table,
        f"Means over {checkpoints} of {settings.repeats} repeats on paired draws, K = {settings.k}. The error is the "
        f"standard deviation over checkpoints (divisor n) over √n. {target_note(tracked)} Standard and bagged SR use "
        "the training shift. The oracle's was chosen on the data that it is scored on.",
        headline=True,
        methods=_labels(means.index),
    )
    _bars(document, means)
    check_draws(tracked, document, rows, "sr")
    _reductions(tracked, document, means)


def _bars(document: Document, means: pd.DataFrame) -> None:
    figure, axes = panels(2, height=3.8, sharey=True)
    updates, none = means.drop("none"), means.loc["none", "residual"]
    labels = [literal(label) for label in _labels(updates.index).values()]
    for ax, (name, label), colour in zip(axes, SCORES.items(), (BLUE, ORANGE), strict=True):
        ax.barh(labels, updates[name], xerr=updates[f"{name}_se"], color=colour, capsize=2)
        ax.set(xlabel=label)
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    if none < 1.6 * updates["residual"].max():
        axes[0].axvline(none, color="black", ls=":")
    axes[0].set_title(f"no update: {none:.3g}", loc="right", fontsize="medium")
    axes[0].invert_yaxis()
    document.figure("ablation", figure, "The same means, with one standard error.")


def _reduction(value: float, reference: float) -> float:
    return round(100 * (1 - value / reference), 1)


def _reductions(tracked: Tracked, document: Document, means: pd.DataFrame) -> None:
    published, rows = ABLATION.get(tracked.stored_config["system"]["name"], {}), []
    for method in means.index.drop(["none", "sr"]):
        row = {"method": method}
        for i, name in enumerate(SCORES):
            row[f"{name}_reduction_%"] = _reduction(means.loc[method, name], means.loc["sr", name])
            if method in published:
                row[f"paper_{name}_reduction_%"] = _reduction(published[method][i], published["sr"][i])
        rows.append(row)
    caption = "Reduction relative to standard SR at the training shift; a negative one is an increase."
    caption += " The paper's figures are at its own scale." if published else ""
    document.table("reductions", rows, caption, methods=_labels(means.index))
    # Seconds differ between runs, so they stay out of the tables that are compared.
    costs = [found.result.cost for found in tracked.results(ABLATE)]
    seconds = [f"{wording.method(m)} {np.median([cost[m].seconds for cost in costs]):.2g}" for m in costs[0]]
    document.text(
        f"Seconds to build one update from batches already drawn (median over checkpoints): {'; '.join(seconds)}. "
        "The oracle's search and the multi-shift methods' spectrum batch come on top."
    )


def _against_shift(
    tracked: Tracked, table: pd.DataFrame, method: str, label: str
) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(2)
    rows = table[table["method"] == method]
    for ax, (name, title) in zip(axes, SCORES.items(), strict=True):
        ax.errorbar(rows["shift"], rows[name], rows[f"{name}_se"], fmt="o-", capsize=2, label=label)
        ax.set(xscale="log", xlabel=SHIFT, ylabel=title)
        log_if_positive(ax, rows[name])
        if (settings := tracked.config.diagnostics).has_papers_grid:
            ends = min(settings.shifts), max(settings.shifts)
            ax.axvspan(*ends, color=GREY, alpha=0.12, lw=0, label="the paper's grid")
    return figure, axes


def u_curve(tracked: Tracked, document: Document) -> None:
    document.heading("The shift as a filter")
    single = over_checkpoints(extended_rows(tracked, "sr"), ["method", "shift"])
    none = single.query("method == 'none'").iloc[0]
    best = single.query("method == 'sr'").nsmallest(1, "residual").iloc[0]
    document.found(
        f"Single SR's residual is lowest at a shift of {number(best['shift'])}: {number(best['residual'])}, against "
        f"{number(none['residual'])} for no update.",
        {"best_shift": best["shift"]},
    )
    figure, axes = _against_shift(tracked, single, "sr", "single SR")
    axes[0].axhline(none["residual"], color=GREY, ls=":", label="no update")
    axes[0].legend()
    document.figure(
        "u_curve", figure, "Single SR at fixed checkpoints: means over them, with one standard error."
    )
    document.table("u_curve", single, f"The same as numbers. {target_note(tracked)}")


def bagged(tracked: Tracked, document: Document) -> None:
    document.heading("Bagging at each shift")
    table = over_checkpoints(extended_rows(tracked, "bagged"), ["method", "shift"])
    figure, axes = _against_shift(tracked, table, "bagged", "bagged SR")
    mssr = over_checkpoints(method_rows(tracked), ["method"]).set_index("method").loc["mssr"]
    for ax, name in zip(axes, SCORES, strict=True):
        ax.axhline(mssr[name], color=ORANGE, ls="--", label="MS-SR")
        if pd.notna(error := mssr[f"{name}_se"]):
            ax.axhspan(mssr[name] - error, mssr[name] + error, color=ORANGE, alpha=0.2, lw=0)
    axes[0].legend()
    document.figure(
        "bagged_sweep",
        figure,
        "Bagged SR at each shift, and MS-SR on the same draws, with one standard error.",
    )
    table = over_checkpoints(sweep_rows(tracked), ["method", "shift"])
    document.table(
        "sweep", table, f"The sweep on the grid alone: means over checkpoints. {target_note(tracked)}"
    )


def baselines(tracked: Tracked, document: Document) -> None:
    tunes = tracked.results(TUNE)
    methods = {found.labels["step"]: found.result.methods for found in tracked.results(ABLATE)}
    rows = [asdict(tune.result.at_single("sr")) | {"rule": _SINGLE} for tune in tunes]
    rows += [
        asdict(here[method]) | {"rule": name}
        for method, name in _BASELINES.items()
        for here in methods.values()
    ]
    document.heading("Baselines and selected shifts")
    caption = f"Mean and standard deviation over checkpoints. {target_note(tracked)}"
    document.table(
        "baselines", over_checkpoints(pd.DataFrame(rows), ["rule"], "sd"), caption, methods=_IN_WORDS
    )
    rows = []
    for tune in tunes:
        step, found = tune.labels["step"], tune.result
        tried, here = [score.shift for score in found.rows], methods.get(step, {})
        row = {"step": step, "lambda_single": found.lambda_single, "lambda_tuned": found.lambda_tuned}
        row["tuned_at_edge"] = "yes" if found.lambda_tuned in (min(tried), max(tried)) else "no"
        best = {"single": found.lambda_single, "bagged": found.lambda_tuned}
        row["at_edge"] = ", ".join(k for k, x in best.items() if x in (min(tried), max(tried))) or "neither"
        for method, key in (("mssr", "shifts"), ("mssr", "weights"), ("pooled", "shifts")):
            if method in here:
                row[f"{method}_{key}"] = " ".join(f"{value:.2g}" for value in getattr(here[method], key))
        rows.append(row)
    caption = "The oracles' shifts, and what the adaptive methods chose, at each checkpoint."
    caption += " A shift at the edge may have a better one beyond it."
    document.table("shifts", rows, caption, headers=_SHIFT_HEADERS)


def continuous(tracked: Tracked, document: Document) -> None:
    on_grid, rows = {found.labels["step"]: found.result for found in tracked.results(TUNE)}, []
    for found in tracked.results(TUNE, "continuous", required=False):
        row: dict[str, object] = {"step": found.labels["step"]}
        for name, tuned in (("grid", on_grid.get(found.labels["step"])), ("continuous", found.result)):
            if tuned:
                row |= {f"{name}_shift": tuned.lambda_tuned, f"{name}_residual": tuned.best_bagged.residual}
        rows.append(row)
    if rows:
        tried = [score.shift for score in found.result.rows if score.method == "bagged"]
        caption = f"Bagged SR's best shift on the paper's grid, and among {len(tried)} trials of Optuna's TPE over a "
        caption += (
            "continuous range that reaches beyond it. Both are oracles, scored on the data that chose them."
        )
        document.table("continuous_search", rows, caption)


SECTIONS = [
    methods,
    u_curve,
    verdicts,
    bagged,
    baselines,
    continuous,
    training.curve,
    training.endpoint,
    observables.section,
]
