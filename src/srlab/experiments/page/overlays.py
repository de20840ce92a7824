"""Several groups of training runs in one figure. The runs of a group are its seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from srlab.experiments.page.plots import COLOURS, literal, log_if_positive, panels
from srlab.experiments.page.trainings import TrainingRun

Groups = Mapping[str, Sequence[TrainingRun]]

CURVES_CAPTION = (
    "Estimates from the training batches, as running means over a 25th of each run: every run faintly, and the median "
    "over a group's seeds. A cross marks a divergence. In the seconds, the first step, which compiles, counts as a median one."
)
_DASHES = ("-", "--", ":", "-.")
_AXES = {"step": "step", "samples": "samples drawn", "seconds": "seconds of training"}
_LABEL_LENGTH = 60


def curves(groups: Groups) -> Figure:
    """The energy, or its error where all runs know it, and the variance: against steps, samples and seconds."""
    histories = [run.history for runs in groups.values() for run in runs if len(run.history)]
    by_error = all(history["relative_error"].notna().any() for history in histories)
    rows = {"relative_error": "|relative error of the energy|"} if by_error else {"energy": "energy"}
    rows["energy_variance"] = "variance of the local energy"
    figure, axes = panels(len(_AXES) * len(rows), len(_AXES), height=3.0, sharex="col", sharey="row")
    for start, (metric, label) in zip((0, len(_AXES)), rows.items(), strict=True):
        row = axes[start : start + len(_AXES)]
        for ax, x in zip(row, _AXES, strict=True):
            for index, runs in enumerate(groups.values()):
                _draw(ax, runs, x, metric, _style(index))
            ax.set(xlabel=_AXES[x])
            ax.ticklabel_format(axis="x", scilimits=(-3, 4))
            ax.label_outer()
        row[0].set(ylabel=label)
        _scale(row[0], groups, metric)
    handles = [Line2D([], [], **_style(index)) for index in range(len(groups))]
    labels = [
        literal(label if len(label) <= _LABEL_LENGTH else f"{label[:_LABEL_LENGTH]}…") for label in groups
    ]
    columns = max(1, min(5, 110 // (max(map(len, labels)) + 8)))
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(labels) // columns))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def final_values(ax: Axes, groups: Mapping[str, pd.Series]) -> None:
    """Each seed's value and the group's median. An infinite value is a divergence, counted in the label."""
    labels = []
    for index, (label, values) in enumerate(groups.items()):
        places = index + np.linspace(-0.15, 0.15, len(values) + 2)[1:-1]
        ax.plot(places, values, "o", ms=4, color=_style(index)["color"])
        ax.hlines(values.median(), index - 0.3, index + 0.3, color="black")
        lost = int(np.isinf(values).sum())
        labels.append(literal(label[:_LABEL_LENGTH]) + (f" ({lost} diverged)" if lost else ""))
    ax.set_xticks(range(len(labels)), labels, rotation=35, ha="right")
    ax.set_xlim(-0.6, len(labels) - 0.4)


def _style(index: int) -> dict[str, Any]:
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def _smoothed(run: TrainingRun, metric: str) -> pd.Series:
    values = run.history[metric].rolling(max(1, len(run.history) // 25), min_periods=1).mean()
    return values.abs() if metric == "relative_error" else values


def _draw(ax: Axes, runs: Sequence[TrainingRun], x: str, metric: str, style: dict[str, Any]) -> None:
    xs, ys = [], []
    for run in (run for run in runs if len(run.history)):
        where = run.history.index.to_series() if x == "step" else run.history[x]
        values = _smoothed(run, metric)
        ax.plot(where, values, lw=0.7, alpha=0.35, **style)
        if run.failure:
            ax.plot(where.iloc[-1], 0.98, "x", color=style["color"], transform=ax.get_xaxis_transform())
        else:
            xs.append(where)
            ys.append(values)
    if xs:
        ax.plot(pd.concat(xs, axis=1).median(axis=1), pd.concat(ys, axis=1).median(axis=1), lw=1.6, **style)


def _scale(ax: Axes, groups: Groups, metric: str) -> None:
    """To the sound runs: one that blew up would flatten all the others."""
    sound = [_smoothed(run, metric) for runs in groups.values() for run in runs if not run.failure]
    values = pd.concat([pd.Series(dtype=float), *sound]).dropna()
    if metric != "energy":
        log_if_positive(ax, values)
        values = values[values > 0]
    if len(values) and values.min() < values.max():
        low, high, margin = values.min(), values.max(), 0.05 * (values.max() - values.min())
        ax.set_ylim((low - margin, high + margin) if metric == "energy" else (low / 1.3, high * 1.3))
