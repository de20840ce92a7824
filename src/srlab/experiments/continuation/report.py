"""Paired continuations: curves, endpoints, their interval, and what they really cost."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from srlab.experiments.continuation.settings import Continuation
from srlab.experiments.page import training
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, ORANGE, panels
from srlab.experiments.page.statistics import paired_interval
from srlab.experiments.page.tracked import MissingError, Tracked
from srlab.stages.results import EVALUATE

_METHODS = {"sr": ("SR", BLUE), "mssr": ("MS-SR", ORANGE)}
_PUBLISHED = "a mean of -1.78e-5 per site, with the interval -7.05e-5 to 3.50e-5, on 8x8"
_ENERGIES = ("energy", "energy_error", "summed_energy")
_CHECKS = ("autocorrelation_time", "r_hat", "v_score", "n_samples")


def _endpoints(tracked: Tracked) -> pd.DataFrame:
    rows = [{**found.labels, **asdict(found.result)} for found in tracked.results(EVALUATE, "endpoint")]
    return pd.DataFrame({key: value for key, value in row.items() if value is not None} for row in rows)


def pairs(tracked: Tracked, document: Document) -> None:
    ends, settings = _endpoints(tracked), tracked.config.section(Continuation)
    energies, errors = (
        ends.pivot(index="seed", columns="method", values=key).reindex(columns=list(_METHODS)).dropna()
        / ends["n_sites"].iloc[0]
        for key in ("energy", "energy_error")
    )
    if energies.empty:
        raise MissingError("no pair has both of its endpoints")
    difference = energies["mssr"] - energies["sr"]
    interval, wins = paired_interval(difference), int((difference < 0).sum())
    document.found(
        f"MS-SR ends lower than SR in {wins} of {len(difference)} complete pairs, of {len(settings.seeds)} started.",
        {"mssr_wins": wins},
    )
    figures = {
        "difference_per_site": interval.mean,
        "difference_low": interval.low,
        "difference_high": interval.high,
    }
    document.found(f"The mean difference per site is {interval}.", figures)
    document.found(
        "The interval includes zero: this run does not show that either method is better."
        if interval.includes_zero
        else f"The interval excludes zero, in favour of {'MS-SR' if interval.mean < 0 else 'SR'}."
    )
    document.heading("Endpoints")
    document.text(
        f"This is the variant {settings.variant}, from one source state. The paper's result is {_PUBLISHED}."
    )
    table = energies.add_prefix("energy_").assign(
        difference=difference, difference_se=np.hypot(errors["sr"], errors["mssr"])
    )
    caption = f"Energies per site from fresh chains, in {tracked.units}; the difference is MS-SR minus SR."
    document.table(
        "pairs",
        table.reset_index(),
        caption,
        headline=True,
        headers={"energy_sr": "SR", "energy_mssr": "MS-SR"},
    )
    row = interval._asdict() | {"includes_zero": "yes" if interval.includes_zero else "no"}
    document.table("interval", [row], "The paired 95% Student-t interval of the difference per site.")
    caption = "Each final state, total energies. Errors come from the scatter of whole chains."
    document.table("endpoints", ends.filter(["seed", "method", *_ENERGIES, *_CHECKS]), caption)


def curves(tracked: Tracked, document: Document) -> None:
    settings, ends = tracked.config.section(Continuation), _endpoints(tracked)
    width, sites = settings.bin_width, ends["n_sites"].iloc[0]
    runs = [
        (r, tracked.history(r, "energy", "batches", "solves", "seconds/step")) for r in tracked.records("run")
    ]
    start = np.mean([history["energy"].iloc[0] for _, history in runs if len(history)]) / sites
    (figure, (ax,)), costs = panels(), []
    for method, (label, colour) in _METHODS.items():
        own = [(r, history) for r, history in runs if r.labels["method"] == method and not r.failure]
        if not own:
            continue
        energies = pd.concat([history["energy"].iloc[1:] / sites for _, history in own], axis=1)
        binned = energies.groupby(energies.index * own[0][0].labels["candidates"] // width).mean()
        x, mean = np.r_[0, (binned.index + 0.5) * width], np.r_[start, binned.mean(axis=1)]
        spread = np.r_[0, binned.std(axis=1)]
        ax.plot(x, mean, color=colour, label=label)
        ax.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        end = ends[ends["method"] == method]["energy"].mean() / sites
        ax.plot(settings.updates, end, "D", color=colour, mec="black")
        totals = pd.DataFrame([history.sum() for _, history in own]).mean()
        nominal = {"method": method, "steps": own[0][0].steps, "nominal_updates": settings.updates}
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


SECTIONS = [pairs, curves, training.curve]
