"""The ablation, and which of the paper's claims it bears out."""

import numpy as np
import pandas as pd

from srlab.reports import paper
from srlab.reports.document import Document
from srlab.reports.plots import BLUE, ORANGE, RESIDUAL, VARIANCE, panels
from srlab.reports.shift_sweep import sweep_rows
from srlab.reports.statistics import over_checkpoints, paired_interval
from srlab.reports.tracked import Tracked

LABELS = {
    "none": "no update",
    "sr": "standard SR",
    "bagged": "bagged, training shift",
    "bagged_tuned": "bagged, oracle shift",
    "shared_uniform": "shared batch, uniform",
    "shared_stacked": "shared batch, stacked",
    "independent_uniform": "independent, uniform",
    "mssr": "MS-SR",
}


def method_rows(tracked: Tracked, role: str = "ablate") -> pd.DataFrame:
    """One row per checkpoint and method."""
    return pd.DataFrame(
        {"step": result["step"], "source_shift": result.get("source_shift"), "method": method} | row
        for result in tracked.results(role)
        for method, row in result["methods"].items()
    )


def methods(tracked: Tracked, document: Document) -> None:
    rows, settings = method_rows(tracked), tracked.config["diagnostics"]
    table = over_checkpoints(rows, ["method"])
    extra = [method for method in table["method"] if method not in LABELS]
    document.heading("Ablation")
    document.table(
        "ablation",
        table,
        f"Means over {rows['step'].nunique()} checkpoints of {settings['repeats']} repeats on paired draws, K = "
        f"{settings['k']}. se is the standard deviation over checkpoints (divisor n) over √n. The target is "
        f"2 H_loc,c, in {tracked.units}. bagged_tuned is an oracle: its shift was chosen on the data it is scored on."
        + (f" Not from the paper: {', '.join(extra)}." if extra else ""),
        headline=True,
    )
    figure, axes = panels(2, height=3.8, sharey=True)
    updates = table[table["method"] != "none"]
    labels = [LABELS.get(method, f"{method} (not from the paper)") for method in updates["method"]]
    for ax, name, label, colour in zip(
        axes, ("residual", "variance"), (RESIDUAL, VARIANCE), (BLUE, ORANGE), strict=True
    ):
        ax.barh(labels, updates[name], xerr=updates[f"{name}_se"], color=colour, capsize=2)
        ax.set(xlabel=label)
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    none = table.set_index("method").loc["none", "residual"]
    if none < 1.6 * updates["residual"].max():
        axes[0].axvline(none, color="black", ls=":")
    axes[0].set_title(f"no update: {none:.3g}", loc="right", fontsize="medium")
    axes[0].invert_yaxis()
    document.figure("ablation", figure, "The same means, with one standard error.")
    _reductions(tracked, document, table.set_index("method"))


def _reductions(tracked: Tracked, document: Document, table: pd.DataFrame) -> None:
    published, rows = paper.ABLATION.get(tracked.config["system"]["name"], {}), []
    costs = [result["cost"] for result in tracked.results("ablate")]
    for method in table.index.drop(["none", "sr"]):
        row = {"method": method}
        for i, name in enumerate(("residual", "variance")):
            row[f"{name}_reduction_%"] = round(100 * (1 - table.loc[method, name] / table.loc["sr", name]), 1)
            if method in published:
                row[f"paper_{name}_reduction_%"] = round(
                    100 * (1 - published[method][i] / published["sr"][i]), 1
                )
        rows.append(row)
    caption = "Reduction relative to standard SR at the training shift; a negative one is an increase."
    document.table(
        "reductions",
        rows,
        caption + (" The paper_ columns are the paper's, at its scale." if published else ""),
    )
    # Seconds differ between runs, so they stay out of the tables that are compared.
    seconds = {method: np.median([cost[method]["seconds"] for cost in costs]) for method in costs[0]}
    document.text(
        "Seconds to build one update from batches already drawn (median over checkpoints): "
        + ", ".join(f"{method} {value:.2g}" for method, value in seconds.items())
        + ". The oracle's search and the multi-shift methods' spectrum batch come on top."
    )


def claims(tracked: Tracked, document: Document) -> None:
    rows = method_rows(tracked)
    curve = over_checkpoints(sweep_rows(tracked, "curve"), ["method", "shift"]).query("method == 'sr'")
    lowest = int(curve["residual"].argmin())
    inside, falls = 0 < lowest < len(curve) - 1, bool((np.diff(curve["variance"]) < 0).all())

    def lower(a: str, b: str, name: str = "residual") -> tuple[bool, str]:
        wide = rows.pivot(index="step", columns="method", values=name)
        change, differences = wide[a].mean() / wide[b].mean() - 1, wide[a] - wide[b]
        doubt = (
            "; the paired 95% interval includes zero" if paired_interval(differences).includes_zero else ""
        )
        count = f"lower at {(differences < 0).sum()} of {len(wide)} checkpoints"
        return (
            change < 0,
            f"{abs(change):.0%} {'lower' if change < 0 else 'higher'} on average, {count}{doubt}",
        )

    where = f"lowest at {curve['shift'].iloc[lowest]:g}, {'inside the grid' if inside else 'the edge of the grid'}"
    checks = {
        "The held-out residual is U-shaped in the shift": (inside, where),
        "The variance falls as the shift grows": (
            falls,
            "at every step of the grid" if falls else "not at every step",
        ),
        "MS-SR has a lower residual than standard SR": lower("mssr", "sr"),
        "MS-SR has a lower variance than standard SR": lower("mssr", "sr", "variance"),
        "Bagging at the oracle shift has a lower residual than MS-SR": lower("bagged_tuned", "mssr"),
        "Independent batches have a lower variance than a shared one": lower(
            "independent_uniform", "shared_uniform", "variance"
        ),
    }
    if tracked.config["system"]["name"] == "tfim":
        checks["MS-SR has a lower residual than bagging at the training shift"] = lower("mssr", "bagged")
        checks["Several shifts on one batch have a lower residual than standard SR"] = lower(
            "shared_uniform", "sr"
        )
    document.heading("The paper's claims in this run")
    document.items(
        [
            f"{claim}: {'holds' if holds else 'does not hold'} ({why})."
            for claim, (holds, why) in checks.items()
        ]
    )
    helps, why = lower("sr", "none")
    document.text(
        f"Against making no update, standard SR's residual is {why}."
        + (
            ""
            if helps
            else " One step is mostly noise here, so these checkpoints are not in the paper's regime."
        )
    )
    if "pooled" in set(rows["method"]):
        versus = lower("pooled", "bagged_tuned")[1]
        document.text(
            f"Not from the paper: against the oracle, the pooled regression's residual is {versus}."
        )
