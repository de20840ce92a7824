"""Rules against each other at equal sample budgets."""

import numpy as np
import pandas as pd

from srlab.reports.document import Document
from srlab.reports.plots import COLOURS, literal, panels
from srlab.reports.statistics import paired_interval
from srlab.reports.tracked import Tracked

_LABELS = {
    "sr": "SR 1e-4",
    "sr_tuned": "SR tuned",
    "spring_tuned": "SPRING tuned",
    "mssr": "MS-SR",
    "auto": "AutoSR",
}
_KEYS = ["arena", "method", "seed"]


def _outcomes(tracked: Tracked) -> pd.DataFrame:
    """One row per run. A run that diverged has an infinite error, so that it counts in the medians."""
    ends, rows = {tuple(r[key] for key in _KEYS): r for r in tracked.results("endpoint", required=False)}, []
    for record in tracked.records("run"):
        end = ends.get(tuple(record[key] for key in _KEYS))
        totals = tracked.history(record, "seconds/step", "batches").sum()
        row = {key: record[key] for key in _KEYS} | {
            "seconds": totals["seconds/step"],
            "batches": totals["batches"],
        }
        row |= {"error": np.inf, "variance": np.inf, "noise": 0.0, "failure": record["failure"]}
        if end:
            noise = 0.0 if "summed_energy" in end else end["energy_error"] / abs(end["energy"])
            row |= {
                "error": end.get("relative_error", np.nan),
                "variance": end["energy_variance"],
                "noise": noise,
            }
        rows.append(row)
    return pd.DataFrame(rows)


def _metric(runs: pd.DataFrame) -> str:
    """The energy error, unless some method's is unknown or lost in the Monte Carlo noise."""
    medians = runs.groupby("method")[["error", "noise"]].median()
    return "error" if (medians["error"] > 2 * medians["noise"]).all() else "variance"


def results(tracked: Tracked, document: Document) -> None:
    runs, rows, ratios = _outcomes(tracked), [], []
    arenas = runs.groupby("arena", sort=False)
    figure, axes = panels(arenas.ngroups, height=3.8)
    for ax, (arena, own) in zip(axes, arenas, strict=True):
        metric = _metric(own)
        wide = own.pivot(index="seed", columns="method", values=metric).reindex(columns=list(_LABELS))
        for position, (method, group) in enumerate(own.groupby("method", sort=False)):
            medians = group[["error", "variance", "seconds", "batches"]].median()
            rows.append(
                {
                    "system": arena,
                    "method": method,
                    **medians,
                    "diverged": int(group["failure"].notna().sum()),
                    "worst_error": group["error"].max(),
                }
            )
            ax.plot(
                position + np.linspace(-0.15, 0.15, len(group)),
                group[metric],
                "o",
                ms=4,
                color=COLOURS[position],
            )
            ax.hlines(medians[metric], position - 0.3, position + 0.3, color="black")
            if method != "auto":
                logs = np.log(wide[method] / wide["auto"]).replace([np.inf, -np.inf], np.nan).dropna()
                interval, ratio = np.exp(paired_interval(logs)), wide[method].median() / wide["auto"].median()
                labels = {"system": arena, "metric": metric, "method": method, "ratio_of_medians": ratio}
                ratios.append(
                    labels
                    | dict(zip(("paired_ratio", "low", "high"), interval, strict=True))
                    | {"pairs": len(logs)}
                )
        ax.set_xticks(
            range(own["method"].nunique()),
            [
                _LABELS[method] + (f" ({lost} diverged)" if lost else "")
                for method, lost in own.groupby("method", sort=False)["failure"].count().items()
            ],
            rotation=45,
            ha="right",
        )
        ax.set(yscale="log", ylabel="relative energy error" if metric == "error" else "energy variance")
        ax.set_title(literal(arena), fontsize="medium")
    document.heading("Shootout")
    caption = "Medians over seeds of the relative energy error, the energy variance (Pauli units) and the cost of training."
    document.table(
        "shootout",
        rows,
        f"{caption} A divergence counts as an infinite error. Tuning is not in the cost.",
        True,
    )
    document.figure(
        "shootout", figure, "Each seed's final state, and the median. Runs that diverged are not drawn."
    )
    document.table(
        "against_auto",
        ratios,
        "Each method over AutoSR, so that above 1 favours AutoSR. The paired ratio is the geometric mean over seeds on "
        "which neither diverged, with its 95% Student-t interval. The metric is the variance where a median error is "
        "under twice its Monte Carlo noise.",
    )
    failed = runs[runs["failure"].notna()]
    document.heading("Divergences")
    document.items(
        [f"{r.arena}, {r.method}, seed {r.seed}: {r.failure}" for r in failed.itertuples()]
        or ["No run diverged."]
    )


def tuned(tracked: Tracked, document: Document) -> None:
    rows = [
        {"system": r["arena"], "method": r["method"], **r["best"]["params"], "trials": len(r["trials"])}
        for r in tracked.results("search")
    ]
    document.heading("Tuned settings")
    document.table(
        "tuned",
        rows,
        "Optuna's choices, made on a seed of their own. The other methods use the config's learning rate.",
    )
