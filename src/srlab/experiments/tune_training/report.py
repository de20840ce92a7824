"""The trials of a search over training settings."""

import json
from contextlib import suppress

import pandas as pd
from matplotlib.axes import Axes

from srlab.config.stages import Span
from srlab.config.trials import changes_hamiltonian
from srlab.errors import SettingError
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, GREY, ORANGE, RED, literal, log_if_positive, panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import count, number
from srlab.stages.results import SEARCH

_MARKS = {"COMPLETE": ("o", BLUE, "complete"), "PRUNED": ("v", GREY, "pruned"), "FAIL": ("x", RED, "failed")}


def _cell(value: object) -> object:
    return value if isinstance(value, str | int | float) else json.dumps(value)


def _text(value: object) -> str:
    return number(value) if isinstance(value, float) else str(_cell(value))


def _changes_hamiltonian(tracked: Tracked) -> str | None:
    """A stored search may have. One whose trials need interpolations, which are not stored, was refused if it did."""
    with suppress(SettingError):
        return changes_hamiltonian(tracked.config)
    return None


def trials(tracked: Tracked, document: Document) -> None:
    found = tracked.results(SEARCH)[0].result
    objective, best = "energy" if found.objective == "energy" else "energy_variance", found.best
    table = pd.DataFrame(
        {"trial": t.index, "state": t.state, **{k: _cell(v) for k, v in t.params.items()}, objective: t.value}
        for t in found.trials
    )
    settings = ", ".join(f"{key} = {_text(value)}" for key, value in best.params.items())
    digits = 6 if objective == "energy" else 3
    numbers = {f"best/{key}": value for key, value in best.params.items() if isinstance(value, int | float)}
    first = found.trials[0].value
    against = f", against {number(first, digits)} for trial 0" if best.index and first is not None else ""
    score = f"Its {objective.replace('_', ' ')} is {number(best.value or 0.0, digits)}{against}."
    if key := _changes_hamiltonian(tracked):
        document.found(f"The trials differ in their Hamiltonian, by {key}, so they are not ranked.")
    else:
        document.found(
            f"The best of {count(len(table), 'trial')} is number {best.index}: {settings}.", numbers
        )
        document.found(score, {f"best/{objective}": best.value})
    states = table["state"].value_counts()
    document.found(
        f"{count(states.get('PRUNED', 0), 'trial')} ended early by pruning, and {states.get('FAIL', 0)} failed."
    )
    document.heading("Search")
    document.text(
        "Trial 0 has the config's own values, as far as the search's space holds them. All trials share their seeds, so "
        "the winner's score flatters it; confirm it on other seeds."
    )
    caption = f"Each trial's final state, evaluated independently, in {tracked.units}."
    caption += " FAIL is a divergence, an energy that is not sound, or settings that do not fit together."
    document.table(
        "trials", table, caption, headline=True, headers={key: key for key in best.params if "." in key}
    )
    _scatter(tracked, document, table, objective, None if key else best.index)


def _scatter(
    tracked: Tracked, document: Document, table: pd.DataFrame, objective: str, best: int | None
) -> None:
    keys, search = list(table.columns[2:-1]), tracked.config.search
    dimensions = search.named_ranges() | search.dimensions()
    figure, axes = panels(len(keys), 3, sharey=True)
    for ax, key in zip(axes, keys, strict=True):
        dimension = dimensions[key]
        if isinstance(dimension, Span):
            x = table[key]
            ax.set_xscale("log" if dimension.log else "linear")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            x = table[key].map([_cell(choice) for choice in dimension].index)
            ax.set_xticks(range(len(dimension)), [literal(_text(choice)[:24]) for choice in dimension])
            ax.set_xlim(-0.5, len(dimension) - 0.5)
        _draw(ax, table.assign(x=x, y=table[objective]), best)
        ax.set(xlabel=literal(key if "." in key else key.replace("_", " ")))
    axes[0].set(ylabel=objective.replace("_", " "))
    axes[0].ticklabel_format(axis="y", useOffset=False)
    if objective == "energy_variance":
        log_if_positive(axes[0], table[objective])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    document.figure(
        "trials", figure, "The score against each setting. Trials without a score sit along the top."
    )


def _draw(ax: Axes, points: pd.DataFrame, best: int | None) -> None:
    for state, rows in points.groupby("state"):
        marker, colour, label = _MARKS[state]
        if state == "COMPLETE":
            ax.plot(rows["x"], rows["y"], marker, color=colour, label=label)
        else:
            top = ax.get_xaxis_transform()
            ax.plot(
                rows["x"], [1.03] * len(rows), marker, color=colour, transform=top, clip_on=False, label=label
            )
    winner = points[points["trial"] == best]
    if len(winner):
        ax.plot(winner["x"], winner["y"], "*", ms=14, color=ORANGE, label="best")


SECTIONS = [trials]
