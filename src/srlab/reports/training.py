"""The training curve, and the trained state's energy."""

import numpy as np
import pandas as pd

from srlab.reports.document import Document
from srlab.reports.plots import GREY, log_if_positive, panels
from srlab.reports.tracked import Tracked


def curve(tracked: Tracked, document: Document) -> None:
    record = tracked.records("train")[0]
    history = tracked.history(record, "energy", "energy_error", "energy_variance", "relative_error")
    document.heading("Training")
    figure, (left, right) = panels(2)
    if history["relative_error"].notna().any():
        left.plot(history["relative_error"].abs(), lw=0.8, label="one batch")
        window = max(1, len(history) // 20)
        if window > 2:
            left.plot(history["relative_error"].rolling(window).mean().abs(), label=f"mean of {window} steps")
            left.legend()
        left.set(yscale="log", ylabel="|relative error of the energy|")
    else:
        left.plot(history["energy"], lw=1)
        left.set(ylabel="energy")
    right.plot(history["energy_variance"], lw=0.8)
    right.set(ylabel="variance of the local energy")
    log_if_positive(right, history["energy_variance"])
    diagnosed = {r["step"] for r in tracked.records("ablate", required=False)}
    for ax in (left, right):
        ax.set(xlabel="step")
        for step in diagnosed:
            ax.axvline(step, color=GREY, ls=":", lw=0.8)
    marks = " Dotted lines mark the diagnosed checkpoints." if diagnosed else ""
    document.figure("training", figure, f"Estimates from each step's first batch, in {tracked.units}.{marks}")
    if tracked.kind == "script":
        last = history.dropna(axis=1, how="all").tail(1).reset_index(names="step")
        document.table("last_step", last, "The last logged step.", headline=True)


def endpoint(tracked: Tracked, document: Document) -> None:
    result = tracked.results("evaluate")[0]
    keys = (
        "energy",
        "energy_error",
        "summed_energy",
        "exact_energy",
        "relative_error",
        "energy_variance",
        "v_score",
        "r_hat",
    )
    caption = f"The final state, from {result['n_samples']:,} samples of fresh chains, in {tracked.units}."
    if "summed_energy" in result:
        caption += (
            " The summed energy is its exact expectation over all states, and gives the relative error."
        )
    caption += " A family's figures are means over fields." if "by_field" in result else ""
    row = {key: result[key] for key in keys if key in result}
    document.table("endpoint", [row], caption, headline=document.headline is None)
    if "by_field" in result:
        fields = pd.DataFrame(result["by_field"])
        figure, (ax,) = panels()
        if fields["exact"].notna().all():
            size = np.abs(fields["exact"])
            ax.errorbar(
                fields["field"], (fields["energy"] - fields["exact"]) / size, fields["error"] / size, fmt="o-"
            )
            ax.axhline(0, color=GREY, lw=0.8)
            ax.ticklabel_format(axis="y", scilimits=(0, 0))
            ax.set(ylabel="relative error of the energy")
        else:
            ax.errorbar(fields["field"], fields["energy"], fields["error"], fmt="o-")
            ax.set(ylabel="energy")
        ax.set(xlabel="transverse field h")
        document.figure(
            "energy_by_field", figure, "The final state across the family, with one standard error."
        )
