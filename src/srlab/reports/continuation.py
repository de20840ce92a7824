"""Paired continuations: curves, endpoints, their interval, and what they really cost."""

import numpy as np
import pandas as pd

from srlab.reports import paper
from srlab.reports.document import Document
from srlab.reports.plots import BLUE, ORANGE, panels
from srlab.reports.statistics import paired_interval
from srlab.reports.tracked import MissingError, Tracked

_METHODS = {"sr": ("SR", BLUE), "mssr": ("MS-SR", ORANGE)}


def pairs(tracked: Tracked, document: Document) -> None:
    ends, settings = pd.DataFrame(tracked.results("endpoint")), tracked.config["continuation"]
    sites = ends["n_sites"].iloc[0]
    energies, errors = (
        ends.pivot(index="seed", columns="method", values=key).reindex(columns=list(_METHODS)).dropna()
        / sites
        for key in ("energy", "energy_error")
    )
    if energies.empty:
        raise MissingError("no pair has both of its endpoints")
    difference = energies["mssr"] - energies["sr"]
    table = energies.add_prefix("energy_").assign(
        difference=difference, difference_se=np.hypot(errors["sr"], errors["mssr"])
    )
    interval = paired_interval(difference)
    document.heading("Endpoints")
    document.text(
        f"MS-SR ({settings['variant']}) ends lower in {(difference < 0).sum()} of {len(difference)} complete pairs, of "
        f"{len(settings['seeds'])} started. The mean difference per site is {interval.mean:.2e}, with the paired 95% "
        f"Student-t interval [{interval.low:.2e}, {interval.high:.2e}]. "
        + (
            "The interval includes zero: this run does not show that either method is better."
            if interval.includes_zero
            else f"The interval excludes zero, in favour of {'MS-SR' if interval.mean < 0 else 'SR'}."
        )
        + f" It holds for this one source state. The paper's result is {paper.CONTINUATION}."
    )
    caption = f"Energies per site from fresh chains, in {tracked.units}; the difference is MS-SR minus SR."
    document.table("pairs", table.reset_index(), caption, headline=True)
    row = interval._asdict() | {"includes_zero": "yes" if interval.includes_zero else "no"}
    document.table("interval", [row], "The paired 95% Student-t interval of the difference per site.")
    columns = [
        "seed",
        "method",
        "energy",
        "energy_error",
        "summed_energy",
        "autocorrelation_time",
        "r_hat",
        "v_score",
        "n_samples",
    ]
    document.table(
        "endpoints",
        ends.filter(columns),
        "Each final state, total energies. Errors come from the scatter of whole chains.",
    )


def curves(tracked: Tracked, document: Document) -> None:
    settings, ends = tracked.config["continuation"], pd.DataFrame(tracked.results("endpoint"))
    width, sites = settings["bin_width"], ends["n_sites"].iloc[0]
    figure, (ax,) = panels()
    runs = [
        (r, tracked.history(r, "energy", "batches", "solves", "seconds/step")) for r in tracked.records("run")
    ]
    runs = [(record, history) for record, history in runs if len(history)]
    start, costs = np.mean([history["energy"].iloc[0] for _, history in runs]) / sites, []
    for method, (label, colour) in _METHODS.items():
        own = [
            (record, history)
            for record, history in runs
            if record["method"] == method and not record["failure"]
        ]
        if not own:
            continue
        binned = pd.concat(
            [
                (h["energy"].iloc[1:] / sites).groupby(lambda s, r=r: s * r["candidates"] // width).mean()
                for r, h in own
            ],
            axis=1,
        )
        x, mean = np.r_[0, (binned.index + 0.5) * width], np.r_[start, binned.mean(axis=1)]
        spread = np.r_[0, binned.std(axis=1).fillna(0)]
        ax.plot(x, mean, color=colour, label=label)
        ax.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        ax.plot(
            settings["updates"],
            ends.query("method == @method")["energy"].mean() / sites,
            "D",
            color=colour,
            mec="black",
        )
        totals = pd.DataFrame([history.sum() for _, history in own]).mean()
        nominal = {"method": method, "steps": own[0][0]["steps"], "nominal_updates": settings["updates"]}
        costs.append(
            nominal
            | {"batches": totals["batches"], "solves": totals["solves"], "seconds": totals["seconds/step"]}
        )
    ax.set(xlabel="nominal SR-equivalent updates", ylabel="energy per site")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    document.heading("Continuations")
    caption = f"Bins of {width} updates: mean and one sample standard deviation over runs. Diamonds are the endpoint means."
    document.figure("continuations", figure, caption)
    document.table(
        "continuation_cost", costs, "What one continuation took, beside its nominal count: means over runs."
    )
