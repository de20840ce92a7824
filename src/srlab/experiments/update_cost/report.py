"""Seconds per update: medians of paired repetitions, then their median and range over seeds."""

from dataclasses import asdict

import pandas as pd

from srlab.experiments.page import wording
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.update_cost.settings import COST

_METHODS = ["sr", "bagged", "mssr"]
_PUBLISHED = "4.00 and 4.04 times SR, and 1.0% for MS-SR over bagged SR, on one H100"


def _timings(tracked: Tracked) -> pd.DataFrame:
    return pd.DataFrame({**f.labels, **asdict(row)} for f in tracked.results(COST) for row in f.result.rows)


def costs(tracked: Tracked, document: Document) -> None:
    rows = _timings(tracked)
    seconds, prints = (
        rows.pivot(index=["seed", "repetition"], columns="method", values=k)
        for k in ("seconds", "fingerprints")
    )
    medians = seconds.groupby("seed").median()
    ratios = seconds.div(seconds["sr"], axis=0).groupby("seed").median()
    table = []
    for method in _METHODS:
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
    tags = tracked.runs[tracked.records("cost")[0].run_id].tags
    document.heading("Cost of one update")
    caption = f"Sampling included, on {tags.get('hardware.devices')} ({tags.get('hardware.cpu')})."
    caption += " Peak memory is the process's resident size."
    document.table(
        "update_cost",
        table,
        caption,
        headline=True,
        headers={"versus_sr": "Times SR", "peak_gib": "Peak GiB"},
    )
    overhead = (100 * (seconds["mssr"] / seconds["bagged"] - 1)).groupby("seed").median()
    paired = sum(p["bagged"] == p["mssr"] and p["sr"] == p["mssr"][:1] for p in prints.to_dict("records"))
    alone, relative = medians["sr"].median(), ratios.median()
    document.found(
        f"One SR update takes {wording.number(alone, 2)} s, bagged SR {relative['bagged']:.1f} times that, and MS-SR "
        f"{relative['mssr']:.1f} times.",
        {f"seconds/{method}": medians[method].median() for method in _METHODS},
    )
    document.found(
        f"MS-SR takes {overhead.median():+.1f}% against bagged SR ({overhead.min():+.1f}% to {overhead.max():+.1f}% over "
        f"{wording.count(len(overhead), 'seed')})."
    )
    document.text(
        f"The batch fingerprints match between methods in {paired} of {len(prints)} repetitions. "
        f"The paper's figures are {_PUBLISHED}, with an eigendecomposition in every solve. Here only MS-SR's first "
        "solve needs one, and the others use Cholesky, so its share is larger."
    )


def by_phase(tracked: Tracked, document: Document) -> None:
    rows = _timings(tracked)
    phases = pd.DataFrame(list(rows["phases"])).fillna(0).groupby(rows["method"]).median().loc[_METHODS]
    figure, (ax,) = panels(height=2.8)
    phases.rename(index=wording.method, columns=wording.header).plot.barh(
        stacked=True, ax=ax, xlabel="seconds", ylabel=""
    )
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    ax.invert_yaxis()
    document.figure("phases", figure, "Median seconds in each phase.")
    document.table("phases", phases.reset_index(), "The same as numbers.")


SECTIONS = [costs, by_phase]
