"""Residual and variance against the shift, and the shifts that were selected."""

from dataclasses import asdict

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srlab.experiments.ablation.rows import ablation_rows, extended_rows, sweep_rows
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import GREY, ORANGE, RESIDUAL, SHIFT, VARIANCE, log_if_positive, panels
from srlab.experiments.page.scores import target_note
from srlab.experiments.page.statistics import over_checkpoints
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import number
from srlab.stages.results import ABLATE, TUNE

_BASELINES = {
    "bagged": "bagged SR, lambda_train",
    "bagged_tuned": "bagged SR, lambda_tuned (oracle)",
    "mssr": "MS-SR",
}
_SYMBOLS = {
    "lambda_train": "training shift",
    "lambda_single": "its best shift",
    "lambda_tuned": "its best shift",
}
_SHIFT_HEADERS = {
    "lambda_single": "Best for single SR",
    "lambda_tuned": "Best for bagged SR",
    "tuned_at_edge": "At the edge",
    "mssr_shifts": "MS-SR's shifts",
    "mssr_weights": "MS-SR's weights",
    "pooled_shifts": "Pooled shift",
}


def _against_shift(
    tracked: Tracked, table: pd.DataFrame, method: str, label: str
) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(2)
    rows = table[table["method"] == method]
    for ax, name, title in zip(axes, ("residual", "variance"), (RESIDUAL, VARIANCE), strict=True):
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
    none, best = (
        single.query("method == 'none'").iloc[0],
        single.query("method == 'sr'").nsmallest(1, "residual").iloc[0],
    )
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
    mssr = over_checkpoints(ablation_rows(tracked), ["method"]).set_index("method").loc["mssr"]
    for ax, name in zip(axes, ("residual", "variance"), strict=True):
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


def _plain(rule: str) -> str:
    for symbol, words in _SYMBOLS.items():
        rule = rule.replace(symbol, words)
    return rule[0].upper() + rule[1:]


def baselines(tracked: Tracked, document: Document) -> None:
    tunes, methods = (
        tracked.results(TUNE),
        {f.labels["step"]: f.result.methods for f in tracked.results(ABLATE)},
    )
    rows = [
        asdict(tune.result.at_single("sr")) | {"rule": "single SR, lambda_single (oracle)"} for tune in tunes
    ]
    rows += [
        asdict(here[method]) | {"rule": name}
        for method, name in _BASELINES.items()
        for here in methods.values()
    ]
    document.heading("Baselines and selected shifts")
    caption = f"Mean and standard deviation over checkpoints. {target_note(tracked)}"
    document.table("baselines", over_checkpoints(pd.DataFrame(rows), ["rule"], "sd"), caption, method=_plain)
    rows = []
    for tune in tunes:
        step, found = tune.labels["step"], tune.result
        tried, here = [score.shift for score in found.rows], methods.get(step, {})
        row = {"step": step, "lambda_single": found.lambda_single, "lambda_tuned": found.lambda_tuned}
        row["tuned_at_edge"] = "yes" if found.lambda_tuned in (min(tried), max(tried)) else "no"
        for method, key in (("mssr", "shifts"), ("mssr", "weights"), ("pooled", "shifts")):
            if method in here:
                row[f"{method}_{key}"] = " ".join(f"{value:.2g}" for value in getattr(here[method], key))
        rows.append(row)
    caption = "The oracles' shifts, and what the adaptive methods chose, at each checkpoint."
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
