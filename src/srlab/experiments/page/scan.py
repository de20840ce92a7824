"""Runs that differ in a number of their system: the energy, the gaps and the observables against it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from srlab.experiments.page.document import Document
from srlab.experiments.page.levels import Gap, gaps
from srlab.experiments.page.measured import observed_in
from srlab.experiments.page.observables import SYMBOLS
from srlab.experiments.page.plots import literal, panels
from srlab.experiments.page.trainings import TrainingRun
from srlab.experiments.page.wording import number
from srlab.stages.results import Endpoint

_FEW = 6  # labels that all fit into one panel
_MOST_KEYS = 4  # runs that differ in more are no scan
_OTHER_STATE = ("system.sector", "target.")
_LABELS = SYMBOLS | {"energy": "energy", "gap": "gap", "total_spin": r"$\langle S^2 \rangle$"}


def _number(text: str) -> float | None:
    """A field or a size is a list."""
    with suppress(ValueError):
        return float(np.prod([float(part) for part in text.strip("[]").split(",")]))
    return None


def axis_of(runs: Sequence[TrainingRun], keys: Sequence[str]) -> str | None:
    """The last key that is a number in every run, of the system's if there is one."""
    numbers = [
        key
        for key in keys
        if key != "seed" and all(_number(run.settings.get(key, "")) is not None for run in runs)
    ]
    numbers = [key for key in numbers if "," not in runs[0].settings[key] or key == "system.size"]
    couplings = [key for key in numbers if key.startswith("system.") and key != "system.sector"]
    return next(reversed(couplings or numbers), None)


def _sound(run: TrainingRun) -> Endpoint | None:
    return run.endpoint if run.endpoint and run.endpoint.ranked(run.objection) else None


def _values(run: TrainingRun, end: Endpoint) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = [
        {
            "name": "energy",
            "label": "",
            "value": end.best_energy,
            "error": end.best_error,
            "exact": end.exact_energy,
        }
    ]
    if run.record.role == "train":
        rows += [_gap_row(gap) for gap in gaps(run.tracked)]
        rows += map(vars, observed.values) if (observed := observed_in(run.tracked)) else []
    return rows


def _gap_row(gap: Gap) -> dict[str, object]:
    return vars(gap) | {"name": "gap", "label": gap.name}


def section(runs: Sequence[TrainingRun], keys: Sequence[str], document: Document) -> None:
    """`keys` are the settings that differ."""
    if (axis := axis_of(runs, keys)) is None or len(keys) > _MOST_KEYS:
        return
    others = [key for key in keys if key != axis]
    rows, first = [], dict[tuple[object, ...], TrainingRun]()
    for run in runs:
        x, line = _number(run.settings[axis]), ", ".join(f"{k}={run.settings.get(k)}" for k in others)
        # Runs that differ only in their sector or target have a gap between them.
        base = first.setdefault(
            (x, *(run.settings.get(k) for k in others if not k.startswith(_OTHER_STATE))), run
        )
        own, lowest = _sound(run), _sound(base)
        values = _values(run, own) if own else []
        if own and lowest and any(run.settings.get(k) != base.settings.get(k) for k in others):
            values.append(_gap_row(Gap.between("above the first", own, lowest)))
        rows += [{axis: x, "line": line} | row for row in values]
    if len({row[axis] for row in rows}) < 2:
        return
    table = pd.DataFrame(rows).astype({"exact": float})
    quantities = table.groupby("name", sort=False)
    figure, axes = panels(len(quantities), 3, height=3.4)
    for ax, (name, own) in zip(axes, quantities, strict=True):
        _draw(ax, str(name), own, axis)
    document.found(f"The scan is over {table[axis].nunique()} values of {axis}.{_against_exact(table)}")
    document.heading(f"Against {axis}")
    caption = "Each point has one standard error. Energies and gaps are totals, in the system's units."
    caption += " Hollow squares are from exact diagonalisation." if table["exact"].notna().any() else ""
    document.figure("scan", figure, caption)
    headers = {axis: axis, "error": None} | {
        key: None for key in ("line", "exact") if not table[key].fillna(0).any()
    }
    document.table(
        "scan",
        table,
        "The same as numbers, with every label.",
        headers=headers,
        errors={"value": "error"},
        settings=[axis],
    )


def _against_exact(table: pd.DataFrame) -> str:
    misses = (table["value"] - table["exact"]).abs().groupby(table["name"]).max().dropna()
    parts = [f"{number(misses[name], 2)} in the {name}" for name in ("energy", "gap") if name in misses]
    return f" It is off the exact values by at most {' and '.join(parts)}." if parts else ""


def _shown(name: str, rows: pd.DataFrame, axis: str) -> list[str]:
    """Of many labels, the ones that are the largest somewhere, or else the nearest and the farthest."""
    labels = list(rows["label"].unique())
    if name == "structure_factor":
        by_point = rows.pivot_table(index=[axis, "line"], columns="label", values="value")
        peaks = set(by_point.idxmax(axis=1))
        # Partners under a rotation take turns at the top by noise alone.
        return list({tuple(sorted(label.split(","))): label for label in labels if label in peaks}.values())
    return labels if len(labels) <= _FEW else [labels[1], labels[len(labels) // 2]]


def _draw(ax: Axes, name: str, rows: pd.DataFrame, axis: str) -> None:
    for (label, line), own in rows[rows["label"].isin(_shown(name, rows, axis))].groupby(
        ["label", "line"], sort=False
    ):
        own, text = (
            own.sort_values(axis),
            f"({label}) 2π/L" if name in ("structure_factor", "momentum_distribution") else label,
        )
        legend = literal(", ".join(filter(None, [str(text), str(line)])))
        drawn = ax.errorbar(
            own[axis], own["value"], own["error"], fmt="o-", ms=4, capsize=2, label=legend or None
        )
        ax.plot(own[axis], own["exact"], "s", ms=9, mfc="none", color=drawn[0].get_color())
    ax.set(
        xlabel="cells" if axis == "system.size" else literal(axis),
        ylabel=_LABELS.get(name, literal(name.replace("_", " "))),
    )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
