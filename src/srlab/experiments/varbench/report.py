"""Each run's error against its seconds, beside published results."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from srlab.experiments.page import wording
from srlab.experiments.page.document import Document
from srlab.experiments.page.notices import divergences
from srlab.experiments.page.plots import BLUE, GREEN, GREY, ORANGE, literal, panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.trainings import TrainingRun, trainings
from srlab.experiments.varbench.settings import Race, RaceProblem
from srlab.stages.results import CLOCK

_NAMES = {"srlab": "srlab", "netket": "NetKet", "sprint": "srlab's sprint"}
_COLOURS = {"srlab": BLUE, "netket": ORANGE, "sprint": GREEN}
_WINDOW = 1 / 30  # of the time, over which a curve is averaged


def _curve(run: TrainingRun, problem: RaceProblem, seconds: float) -> pd.Series:
    """The relative error by the clock. Each point averages only steps that came before it."""
    history = run.tracked.history(run.record, CLOCK, "energy").dropna().sort_index()
    errors = (history["energy"] - problem.reference) / abs(problem.reference)
    errors.index = pd.to_timedelta(history[CLOCK], unit="s")
    means = errors.rolling(pd.Timedelta(seconds=_WINDOW * seconds)).mean()
    return pd.Series(means.to_numpy(), history[CLOCK].to_numpy(), dtype=float)


def _outcome(run: TrainingRun, problem: RaceProblem, seconds: float) -> dict[str, object]:
    """A run that diverged has an infinite error, so that it counts in the medians."""
    labels, end, curve = run.record.labels, run.endpoint, _curve(run, problem, seconds)
    row: dict[str, object] = {key: labels[key] for key in ("system", "method", "seed")}
    failure = run.failure
    if end and run.objection and end.summed_energy is None:
        end, failure = None, f"its energy is dropped, as {run.objection}"
    row |= {
        "energy": end.best_energy if end else np.nan,
        "energy_error": end.energy_error if end and end.summed_energy is None else np.nan,
        "relative_error": (end.best_energy - problem.reference) / abs(problem.reference) if end else np.inf,
        "v_score": end.v_score if end else np.nan,
        "seconds": curve.index.max(),
        "steps": len(curve),
    }
    if end and end.lanczos_energy is not None and not end.lanczos_objection(run.objection):
        row |= {"lanczos_energy": end.lanczos_energy, "lanczos_energy_error": end.lanczos_energy_error}
    return row | {"curve": curve, "failure": failure}


def _stays_below_from(curve: pd.Series, level: float) -> float:
    """A noisy curve that only dips under the level has not reached it."""
    stays = curve[::-1].cummax()[::-1] <= level
    return float(curve.index[stays].min())


def results(tracked: Tracked, document: Document) -> None:
    tracked.records("run")
    race = tracked.config.section(Race)
    problems = {problem.label: problem for problem in race.chosen}
    runs = pd.DataFrame(
        _outcome(run, problems[str(run.record.labels["system"])], 60 * race.minutes)
        for run in trainings(tracked)
    )
    medians = runs.groupby(["system", "method"], sort=False)["relative_error"].median()
    _findings(document, medians, race)
    document.heading("The race")
    caption = (
        "Each final state, from fresh chains and without a Lanczos step unless a column says so. Errors are relative "
        "to the problem's reference, and a divergence counts as an infinite one. The seconds include compilation."
    )
    table = runs.drop(columns=["curve", "failure"])
    document.table("varbench", table, caption, headline=True, methods=_NAMES)
    if race.netket:
        _against_netket(document, runs, medians)
    _figure(document, runs, problems)
    divergences(document, runs, _NAMES)


def _findings(document: Document, medians: pd.Series, race: Race) -> None:
    for method, own in medians.groupby("method", sort=False):
        errors = "; ".join(f"{wording.number(error, 2)} on {system}" for (system, _), error in own.items())
        minutes = race.sprint_minutes if method == "sprint" else race.minutes
        document.found(
            f"After {minutes:.3g} min, the median relative error of {_NAMES[str(method)]} is {errors}.",
            {f"error/{system}/{method}": error for (system, _), error in own.items()},
        )


def _against_netket(document: Document, runs: pd.DataFrame, medians: pd.Series) -> None:
    rows, sprints = [], runs[runs["method"] == "sprint"].set_index(["system", "seed"])["relative_error"]
    for run in runs[runs["method"] == "srlab"].itertuples():
        level = medians.get((run.system, "netket"), np.nan)
        taken = runs.query("system == @run.system and method == 'netket'")["seconds"].median()
        reached = _stays_below_from(run.curve, level) if np.isfinite(level) and not run.failure else np.nan
        sprint = sprints.get((run.system, run.seed), np.nan)
        row = {"system": run.system, "seed": run.seed, "netkets_final": level, "sprints_final": sprint}
        rows.append(row | {"seconds": reached, "share_of_time": reached / taken})
    caption = (
        "The sprint is srlab with a third of the time. The seconds say when its full run's curve falls below NetKet's "
        "median final error for good. An empty cell means never, or that NetKet diverged."
    )
    headers = {"netkets_final": "NetKet's final error", "sprints_final": "The sprint's final error"}
    document.table("against_netket", rows, caption, headers=headers)


def _figure(document: Document, runs: pd.DataFrame, problems: dict[str, RaceProblem]) -> None:
    systems = list(runs.groupby("system", sort=False))
    figure, axes = panels(len(systems), 2, height=3.8)
    for ax, (label, own) in zip(axes, systems, strict=True):
        _draw(ax, own, problems[str(label)])
    document.figure(
        "varbench",
        figure,
        "The training batches' error, as a running mean over a 30th of the time. A dot is the final state from fresh "
        "chains, with one standard error, and a cross a divergence. Dotted lines are others' results, with no limit on time.",
    )


def _draw(ax: Axes, runs: pd.DataFrame, problem: RaceProblem) -> None:
    for method, own in runs.groupby("method", sort=False):
        colour = _COLOURS[str(method)]
        for index, run in enumerate(own.itertuples()):
            ax.plot(run.curve.abs(), color=colour, lw=0.9, label=None if index else _NAMES[str(method)])
            if run.failure:
                ax.plot(run.seconds, 0.98, "x", color=colour, transform=ax.get_xaxis_transform())
            else:
                noise = np.nan_to_num(run.energy_error) / abs(problem.reference)
                ax.errorbar(
                    run.seconds, abs(run.relative_error), noise, fmt="o", ms=5, color=colour, mec="black"
                )
    for mark in problem.marks:
        ax.axhline(mark.relative_error, color=GREY, ls=":", lw=1)
        place, label = ax.get_yaxis_transform(), literal(mark.label)
        text = ax.text(0.01, mark.relative_error, label, transform=place, size="x-small", va="bottom")
        text.set(color=GREY, path_effects=[withStroke(linewidth=3, foreground="white")])  # curves cross it
    ax.set(yscale="log", xlabel="seconds", ylabel="|relative error of the energy|", xlim=(0, None))
    ax.set_title(literal(problem.label), fontsize="medium")
    ax.legend(loc="upper right")


SECTIONS = [results]
