"""Rules against each other at equal sample budgets."""

import numpy as np
import pandas as pd

from srlab.experiments.page import overlays, wording
from srlab.experiments.page.document import Document
from srlab.experiments.page.notices import divergences
from srlab.experiments.page.plots import literal, panels
from srlab.experiments.page.statistics import paired_interval
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.trainings import TrainingRun, trainings
from srlab.stages.results import SEARCH

_LABELS = {"sr": "SR at 1e-4", "sr_tuned": "SR, tuned"}
_METRICS = {"error": "relative energy error", "variance": "energy variance"}


def _by_method(runs: pd.DataFrame, column: str) -> dict[str, pd.Series]:
    return {wording.method(key, _LABELS): own for key, own in runs.groupby("method", sort=False)[column]}


def _outcome(run: TrainingRun) -> dict[str, object]:
    """A run that diverged has an infinite error, so that it counts in the medians."""
    totals, end = run.history[["seconds/step", "batches"]].sum(), run.endpoint
    row = {**run.record.labels, "seconds": totals["seconds/step"], "batches": totals["batches"], "run": run}
    if end is None:
        return row | {"error": np.inf, "variance": np.inf, "noise": 0.0}
    noise = 0.0 if end.summed_energy is not None else end.energy_error / abs(end.energy)
    error = np.nan if end.relative_error is None else end.relative_error
    return row | {"error": error, "variance": end.energy_variance, "noise": noise}


def _metric(runs: pd.DataFrame) -> str:
    """The energy error, unless some method's is unknown or lost in the Monte Carlo noise."""
    medians = runs.groupby("method")[["error", "noise"]].median()
    return "error" if (medians["error"] > 2 * medians["noise"]).all() else "variance"


def results(tracked: Tracked, document: Document) -> None:
    tracked.records("run")
    runs = pd.DataFrame(map(_outcome, trainings(tracked)))
    has_no_exact_energy = runs["error"].isna().groupby(runs["arena"]).transform("any")
    runs.loc[has_no_exact_energy, "error"] = np.nan
    arenas = {str(arena): own for arena, own in runs.groupby("arena", sort=False)}
    rows = [
        {"system": arena, "method": method, **group[["error", "variance", "seconds", "batches"]].median()}
        | {"diverged": int(group["failure"].notna().sum()), "worst_error": group["error"].max()}
        for (arena, method), group in runs.groupby(["arena", "method"], sort=False)
    ]
    _findings(document, arenas)
    document.heading("Shootout")
    caption = "Medians over seeds of the relative energy error, the energy variance and the cost of training."
    caption += " A divergence counts as an infinite error. Tuning is not in the cost."
    document.table("shootout", rows, caption, headline=True, methods=_LABELS)
    _final_states(document, arenas)
    document.table(
        "against_auto",
        [row for arena, own in arenas.items() for row in _against_auto(arena, own)],
        "Each method over AutoSR, so that above 1 favours AutoSR. The paired ratio is the geometric mean over seeds on "
        "which neither diverged nor was sampled below the exact energy, with its 95% Student-t interval. The metric is "
        "the variance where a median error is under twice its Monte Carlo noise.",
        methods=_LABELS,
    )
    document.heading("Training")
    for index, (arena, own) in enumerate(arenas.items()):
        groups = {label: list(seeds) for label, seeds in _by_method(own, "run").items()}
        document.figure(f"curves_{index}", overlays.curves(groups), f"{arena}. {overlays.CURVES_CAPTION}")
    divergences(document, runs.rename(columns={"arena": "system"}), _LABELS)


def _findings(document: Document, arenas: dict[str, pd.DataFrame]) -> None:
    winners, figures = [], dict[str, float]()
    for arena, own in arenas.items():
        metric = _metric(own)
        medians = own.groupby("method", sort=False)[metric].median()
        winner = wording.method(medians.idxmin(), _LABELS)
        winners.append(f"{winner} on {arena} ({_METRICS[metric]} {wording.number(medians.min(), 2)})")
        figures |= {f"{metric}/{arena}/{method}": value for method, value in medians.items()}
    document.found(f"The lowest median at equal samples: {'; '.join(winners)}.", figures)


def _final_states(document: Document, arenas: dict[str, pd.DataFrame]) -> None:
    figure, axes = panels(len(arenas), 3, height=3.8)  # more in a row would crowd the methods' names
    for ax, (arena, own) in zip(axes, arenas.items(), strict=True):
        metric = _metric(own)
        overlays.final_values(ax, _by_method(own, metric))
        ax.set(yscale="log", ylabel=_METRICS[metric])
        ax.set_title(literal(arena), fontsize="medium")
    document.figure(
        "shootout", figure, "Each seed's final state, and the median. Runs that diverged are not drawn."
    )


def _against_auto(arena: str, runs: pd.DataFrame) -> list[dict[str, object]]:
    metric, methods = _metric(runs), [method for method in runs["method"].unique() if method != "auto"]
    wide = runs.pivot(index="seed", columns="method", values=metric).reindex(columns=[*methods, "auto"])
    usable = wide.where((wide > 0) & (wide < np.inf))
    rows = []
    for method in methods:
        logs = np.log(usable[method] / usable["auto"]).dropna()
        ratio = wide[method].median() / wide["auto"].median()
        paired, low, high = np.exp(paired_interval(logs))
        labels = {"system": arena, "metric": metric, "method": method, "ratio_of_medians": ratio}
        rows.append(labels | {"paired_ratio": paired, "low": low, "high": high, "pairs": len(logs)})
    return rows


def tuned(tracked: Tracked, document: Document) -> None:
    rows = []
    for found in tracked.results(SEARCH):
        labels = {"system": found.labels["arena"], "method": found.labels["method"]}
        rows.append({**labels, **found.result.best.params, "trials": len(found.result.trials)})
    document.heading("Tuned settings")
    caption = (
        "Optuna's choices, made on seeds of their own. The other methods use the config's learning rate."
    )
    document.table("tuned", rows, caption, methods=_LABELS)


SECTIONS = [results, tuned]
