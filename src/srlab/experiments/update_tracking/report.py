"""Update errors against the population reference: log-ratios and win counts."""

import numpy as np
import pandas as pd

from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, GREY, literal, panels
from srlab.experiments.page.tracked import MissingError, Tracked
from srlab.stages.results import Label

_HEADERS = {"sr": "SR", "spring": "SPRING", "mssr": "MS-SR", "mssr_wins": "MS-SR wins"}
_KEYS = ["system", "model", "n_samples", "learning_rate", "seed"]
_METHODS = ["sr", "spring", "mssr"]


def log_ratios(tracked: Tracked, document: Document) -> None:
    configurations: dict[tuple[Label, ...], dict[str, Label]] = {}
    for record in tracked.records("run"):
        errors = tracked.history(record, "update_error")["update_error"].dropna()
        row = configurations.setdefault(
            tuple(record.labels[key] for key in _KEYS), {key: record.labels[key] for key in _KEYS}
        )
        row[str(record.labels["method"])] = errors.mean() if len(errors) == record.steps else np.nan
    table = pd.DataFrame(configurations.values()).reindex(columns=_KEYS + _METHODS)
    table["log_ratio"] = np.log10(table["mssr"] / table[["sr", "spring"]].min(axis=1, skipna=False))
    complete, incomplete = table.dropna(), table[table["log_ratio"].isna()]
    document.heading("Update tracking")
    document.found(f"All three methods completed {len(complete)} of {len(table)} configurations.")
    if len(incomplete):
        document.table(
            "incomplete",
            incomplete.drop(columns="log_ratio"),
            "Left out below. An empty cell is a run that did not complete.",
            headers=_HEADERS,
        )
    if complete.empty:
        raise MissingError("no configuration is complete")
    groups = complete.groupby(["system", "model"], sort=False)["log_ratio"]
    wins = groups.agg(
        mssr_wins=lambda r: int((r < 0).sum()), completed="size", median_log_ratio="median"
    ).reset_index()
    document.table(
        "wins",
        wins,
        "Configurations in which MS-SR's mean error is below both SR's and SPRING's.",
        headline=True,
        headers=_HEADERS,
    )
    won, median = int(wins["mssr_wins"].sum()), complete["log_ratio"].median()
    document.found(
        f"MS-SR's updates are nearer to the reference than both SR's and SPRING's in {won} of them.",
        {"mssr_wins": won},
    )
    document.found(
        f"Its error is a median {10**median:.2g} times that of the better of the two.",
        {"median_log_ratio": median},
    )
    _boxes(document, complete)
    document.table("configurations", table, "The mean relative error r of each method.", headers=_HEADERS)


def _boxes(document: Document, complete: pd.DataFrame) -> None:
    systems = complete["system"].unique()
    figure, axes = panels(len(systems), height=4, sharey=True)
    for ax, system in zip(axes, systems, strict=True):
        by_model = complete[complete["system"] == system].groupby("model", sort=False)["log_ratio"]
        ax.boxplot(
            [v for _, v in by_model],
            tick_labels=[literal(m).replace(" ", "\n") for m, _ in by_model],
            showfliers=False,
        )
        for position, (_, values) in enumerate(by_model, 1):
            ax.plot(position + np.linspace(-0.08, 0.08, len(values)), values, ".", color=BLUE, alpha=0.7)
        ax.axhline(0, color=GREY, ls="--")
        ax.tick_params(axis="x", labelsize="small")
        ax.set_title(literal(system).replace(" ", "\n", 1), fontsize="medium")
    axes[0].set(ylabel=r"$\log_{10}(r_{MS-SR} / \min(r_{SR}, r_{SPRING}))$")
    document.figure(
        "log_ratios",
        figure,
        "r is the trajectory's mean of |update - reference|_S² / |reference|_S², with the full-summation reference at "
        "shift 1e-4. Negative values favour MS-SR, which draws five batches a step to the others' one.",
    )


SECTIONS = [log_ratios]
