"""Residual and variance against the shift, and the shifts that were selected."""

from typing import Any

import pandas as pd

from srlab.reports.document import Document
from srlab.reports.plots import GREY, ORANGE, RESIDUAL, SHIFT, VARIANCE, log_if_positive, panels
from srlab.reports.statistics import over_checkpoints
from srlab.reports.tracked import Tracked


def sweep_rows(tracked: Tracked, key: str = "rows", role: str = "sweep") -> pd.DataFrame:
    """One row per checkpoint, method and shift."""
    return pd.DataFrame({"step": r["step"]} | row for r in tracked.results(role) for row in r[key])


def selected(tune: dict[str, Any], method: str, shift: str = "lambda_single") -> dict[str, Any]:
    """A method's score at one of the shifts that a tune stage chose."""
    return next(row for row in tune["rows"] if row["method"] == method and row["shift"] == tune[shift])


def _against_shift(table: pd.DataFrame, method: str, label: str) -> tuple[Any, list[Any]]:
    figure, axes = panels(2)
    rows = table[table["method"] == method]
    for ax, name, title in zip(axes, ("residual", "variance"), (RESIDUAL, VARIANCE), strict=True):
        ax.errorbar(rows["shift"], rows[name], rows[f"{name}_se"], fmt="o-", capsize=2, label=label)
        ax.set(xscale="log", xlabel=SHIFT, ylabel=title)
        log_if_positive(ax, rows[name])
    return figure, axes


def curves(tracked: Tracked, document: Document) -> None:
    document.heading("The shift as a filter")
    single = over_checkpoints(sweep_rows(tracked, "curve"), ["method", "shift"])
    figure, axes = _against_shift(single, "sr", "single SR")
    axes[0].axhline(
        single.query("method == 'none'")["residual"].item(), color=GREY, ls=":", label="no update"
    )
    axes[0].legend()
    document.figure(
        "u_curve", figure, "Single SR at fixed checkpoints: means over them, with one standard error."
    )

    table = over_checkpoints(sweep_rows(tracked), ["method", "shift"])
    figure, axes = _against_shift(table, "bagged", "bagged SR")
    mssr = over_checkpoints(
        pd.DataFrame(r["methods"]["mssr"] | {"all": 0} for r in tracked.results("ablate")), ["all"]
    )
    for ax, name in zip(axes, ("residual", "variance"), strict=True):
        mean, error = mssr[name].item(), mssr[f"{name}_se"].item()
        ax.axhline(mean, color=ORANGE, ls="--", label="MS-SR")
        ax.axhspan(mean - error, mean + error, color=ORANGE, alpha=0.2, lw=0)
    axes[0].legend()
    document.figure(
        "bagged_sweep",
        figure,
        "Bagged SR at each shift, and MS-SR on the same draws, with one standard error.",
    )
    document.table(
        "sweep", table, f"The sweep: means over checkpoints. The target is 2 H_loc,c, in {tracked.units}."
    )


def baselines(tracked: Tracked, document: Document) -> None:
    tunes, ablations = tracked.results("tune"), tracked.results("ablate")
    rows = [selected(tune, "sr") | {"rule": "single SR, lambda_single (oracle)"} for tune in tunes]
    names = {
        "bagged": "bagged SR, lambda_train",
        "bagged_tuned": "bagged SR, lambda_tuned (oracle)",
        "mssr": "MS-SR",
    }
    rows += [
        result["methods"][method] | {"rule": name} for method, name in names.items() for result in ablations
    ]
    document.heading("Baselines and selected shifts")
    caption = f"Mean and standard deviation over checkpoints. The target is 2 H_loc,c, in {tracked.units}."
    document.table("baselines", over_checkpoints(pd.DataFrame(rows), ["rule"], "sd"), caption)
    shifts, methods = [], {result["step"]: result["methods"] for result in ablations}
    for tune in tunes:
        tried, here = (
            [row["shift"] for row in tune["rows"] if row["method"] == "sr"],
            methods.get(tune["step"], {}),
        )
        row = {key: tune[key] for key in ("step", "lambda_single", "lambda_tuned")}
        row["tuned_at_edge"] = "yes" if tune["lambda_tuned"] in (min(tried), max(tried)) else "no"
        for method, key in (("mssr", "shifts"), ("mssr", "weights"), ("pooled", "shifts")):
            if method in here:
                row[f"{method}_{key}"] = " ".join(f"{value:.2g}" for value in here[method][key])
        shifts.append(row)
    document.table(
        "shifts", shifts, "The oracles' shifts, and what the adaptive methods chose, at each checkpoint."
    )
