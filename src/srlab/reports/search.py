"""The trials of a search over training settings."""

import pandas as pd

from srlab.reports.document import Document
from srlab.reports.plots import BLUE, GREY, ORANGE, RED, log_if_positive, panels
from srlab.reports.tracked import Tracked

_MARKS = {"COMPLETE": ("o", BLUE), "PRUNED": ("v", GREY), "FAIL": ("x", RED)}


def trials(tracked: Tracked, document: Document) -> None:
    result = tracked.results("search")[0]
    objective, best = "energy" if result["objective"] == "energy" else "energy_variance", result["best"]
    table = pd.DataFrame(
        {"trial": t["index"], "state": t["state"], **t["params"], objective: t["value"]}
        for t in result["trials"]
    )
    document.heading("Search")
    settings = ", ".join(f"{key} = {value:.3g}" for key, value in best["params"].items())
    document.text(
        f"The best of {len(table)} trials is number {best['index']}: {settings}. Trial 0 has the config's own values. "
        "All trials share one seed, so the winner's score flatters it; confirm it on other seeds."
    )
    caption = f"Each trial's final state, evaluated independently, in {tracked.units}. FAIL is a divergence."
    document.table("trials", table, caption, headline=True)
    figure, axes = panels(len(best["params"]), sharey=True)
    for ax, key in zip(axes, best["params"], strict=True):
        for state, rows in table.groupby("state"):
            marker, colour = _MARKS[state]
            if state == "COMPLETE":
                ax.plot(rows[key], rows[objective], marker, color=colour, label="complete")
            else:  # they have no score, and sit along the top
                where = ax.get_xaxis_transform()
                ax.plot(
                    rows[key],
                    [1.03] * len(rows),
                    marker,
                    color=colour,
                    transform=where,
                    clip_on=False,
                    label=state.lower(),
                )
        ax.plot(best["params"][key], best["value"], "*", ms=14, color=ORANGE, label="best")
        ax.set(xlabel=key.replace("_", " "), xscale="linear" if key == "momentum" else "log")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    axes[0].set(ylabel=objective.replace("_", " "))
    axes[0].ticklabel_format(axis="y", useOffset=False)
    if objective == "energy_variance":
        log_if_positive(axes[0], table[objective])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    document.figure(
        "trials", figure, "The score against each setting. Trials without a score sit along the top."
    )
