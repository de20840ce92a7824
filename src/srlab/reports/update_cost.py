"""Seconds per update: medians of paired repetitions, then their median and range over seeds."""

import pandas as pd

from srlab.reports import paper
from srlab.reports.document import Document
from srlab.reports.plots import panels
from srlab.reports.tracked import Tracked


def costs(tracked: Tracked, document: Document) -> None:
    results = tracked.results("cost")
    rows = pd.DataFrame({"seed": result["seed"]} | row for result in results for row in result["rows"])
    seconds, prints = (
        rows.pivot(index=["seed", "repetition"], columns="method", values=k)
        for k in ("seconds", "fingerprints")
    )
    medians, ratios = (
        seconds.groupby("seed").median(),
        seconds.div(seconds["sr"], axis=0).groupby("seed").median(),
    )
    table = []
    for method in ("sr", "bagged", "mssr"):
        own, times = rows[rows["method"] == method], medians[method]
        work = {
            "method": method,
            "batches": len(own["fingerprints"].iloc[0]),
            "solves": own["solves"].iloc[0],
        }
        spread = {"seconds": times.median(), "fastest": times.min(), "slowest": times.max()}
        table.append(
            work | spread | {"versus_sr": ratios[method].median(), "peak_gib": own["peak_gib"].max()}
        )
    tags = tracked.runs[results[0]["run_id"]].tags
    document.heading("Cost of one update")
    caption = f"Sampling included, on {tags.get('hardware.devices')} ({tags.get('hardware.cpu')})."
    caption += " Peak memory is the process's resident size."
    document.table("update_cost", table, caption, headline=True)
    overhead = (100 * (seconds["mssr"] / seconds["bagged"] - 1)).groupby("seed").median()
    paired = sum(p["bagged"] == p["mssr"] and p["sr"] == p["mssr"][:1] for p in prints.to_dict("records"))
    document.text(
        f"MS-SR takes {overhead.median():+.1f}% against bagged SR ({overhead.min():+.1f}% to {overhead.max():+.1f}% over "
        f"{len(overhead)} seeds). The batch fingerprints match between methods in {paired} of {len(prints)} repetitions. "
        f"The paper's figures are {paper.COST}, with an eigendecomposition in every solve. Here only MS-SR's first "
        "solve needs one, and the others use Cholesky, so its share is larger."
    )
    phases = (
        pd.DataFrame(list(rows["phases"]))
        .fillna(0)
        .groupby(rows["method"])
        .median()
        .loc[["sr", "bagged", "mssr"]]
    )
    figure, (ax,) = panels(height=2.8)
    phases.plot.barh(stacked=True, ax=ax, xlabel="seconds", ylabel="")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    ax.invert_yaxis()
    document.figure("phases", figure, "Median seconds in each phase.")
    document.table("phases", phases.reset_index(), "The same as numbers.")
