"""Any training runs side by side: their curves, their endpoints, and medians over seeds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from srlab.reports import overlays
from srlab.reports.document import Document
from srlab.reports.plots import panels
from srlab.reports.statistics import Interval, paired_interval
from srlab.reports.trainings import TrainingRun
from srlab.reports.wording import count, number

_FIGURES = ("steps", "samples", "seconds", "energy", "energy_error", "relative_error", "energy_variance")
_COLUMNS = ("run", "run_id", *_FIGURES, "summed_energy", "source", "status")
_SHOWN_KEYS = 3  # more would not fit as columns, and are listed in one


def compare(runs: Sequence[TrainingRun], document: Document) -> None:
    keys, groups = _differing(runs), _grouped(runs)
    rows = pd.DataFrame(_row(run) for run in runs)
    # As in the shootout, a divergence counts in the medians, as the worst of results.
    rows["best"] = rows["summed_energy"].fillna(rows["energy"])
    scores = rows[["best", "relative_error", "energy_variance"]].mask(
        rows["status"].eq("diverged"), np.inf, axis=0
    )
    scores = scores.assign(seed=[run.settings.get("seed", "") for run in runs], seconds=rows["seconds"])
    members = {label: scores.iloc[places] for label, places in groups.items()}
    medians = _medians(members, {label: _system(runs[places[0]]) for label, places in groups.items()})
    _findings(document, rows, medians)
    if any(len(run.history) for run in runs):
        document.heading("Training")
        figure = overlays.curves({label: [runs[i] for i in places] for label, places in groups.items()})
        document.figure("curves", figure, overlays.CURVES_CAPTION)
    _show_runs(document, runs, rows.drop(columns="best"), keys)
    _show_medians(document, medians, members)


def _differing(runs: Sequence[TrainingRun]) -> list[str]:
    """Keys with two values or more. One that only some runs have follows from another, such as a rule's name."""
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    return [key for key in keys if len({run.settings[key] for run in runs if key in run.settings}) > 1]


def _grouped(runs: Sequence[TrainingRun]) -> dict[str, list[int]]:
    """Runs that differ only in their seed. Names tell apart those that their settings do not."""
    keys = [key for key in _differing(runs) if key != "seed"]
    labels = [", ".join(f"{key}={run.settings[key]}" for key in keys if key in run.settings) for run in runs]
    cells = [(label, run.settings.get("seed")) for label, run in zip(labels, runs, strict=True)]
    groups: dict[str, list[int]] = {}
    for place, (run, label) in enumerate(zip(runs, labels, strict=True)):
        if cells.count(cells[place]) > 1 or (keys and not label):
            is_namesake = sum(other.name == run.name for other in runs) > 1
            label = f"{run.name} ({run.record.run_id[:8]})" if is_namesake else run.name
        groups.setdefault(label or ("all seeds" if len(runs) > 1 else run.name), []).append(place)
    return groups


def _system(run: TrainingRun) -> dict[str, str]:
    return {key: value for key, value in run.settings.items() if key.startswith("system.")}


def _row(run: TrainingRun) -> dict[str, object]:
    history, end = run.history, run.endpoint
    last = history.iloc[-1] if len(history) else pd.Series(dtype=float)
    row: dict[str, object] = dict.fromkeys(_COLUMNS, np.nan)
    row |= {
        "run": run.name,
        "run_id": run.record.run_id,
        "status": run.status,
        "steps": len(history),
        "source": "",
    }
    row |= {key: last.get(key, np.nan) for key in ("samples", "seconds")}
    if end:
        known = {key: getattr(end, key) for key in (*_FIGURES[3:], "summed_energy")}
        return (
            row
            | {key: value for key, value in known.items() if value is not None}
            | {"source": "fresh chains"}
        )
    if len(history) and not run.failure:
        return row | {key: last[key] for key in _FIGURES[3:]} | {"source": "last step"}
    return row


def _medians(members: dict[str, pd.DataFrame], systems: dict[str, dict[str, str]]) -> pd.DataFrame:
    """Each group against the first one on the same system."""
    rows = []
    for label, own in members.items():
        baseline = next(other for other in members if systems[other] == systems[label])
        by_seed = [members[name].set_index("seed")["best"] for name in (label, baseline)]
        differences = (by_seed[0] - by_seed[1]).replace([np.inf, -np.inf], np.nan).dropna()
        interval = paired_interval([] if baseline == label else differences)
        rows.append(
            {"group": label, "runs": len(own), "diverged": int(np.isinf(own["best"]).sum())}
            | {
                "energy": own["best"].median(),
                **own[["relative_error", "energy_variance", "seconds"]].median(),
            }
            | {
                "baseline": "" if baseline == label else baseline,
                "pairs": 0 if baseline == label else len(differences),
            }
            | dict(zip(("difference", "low", "high"), interval, strict=True))
        )
    return pd.DataFrame(rows)


def _findings(document: Document, rows: pd.DataFrame, medians: pd.DataFrame) -> None:
    lost, done = int(rows["status"].eq("diverged").sum()), int(rows["status"].eq("finished").sum())
    document.found(
        f"{done} of {count(len(rows), 'run')} finished, and {lost or 'none'} diverged.",
        {"runs": len(rows), "diverged": lost},
    )
    one_system = medians["baseline"].eq("").sum() == 1
    key = "energy" if one_system else "relative_error"
    ranked = medians[np.isfinite(medians[key])].sort_values(key, kind="stable")
    if ranked.empty or not (one_system or medians[key].notna().all()):
        document.found(
            "They are on different systems, so they are not ranked."
            if len(ranked) or not one_system
            else "None has an endpoint."
        )
        return
    best = ranked.iloc[0]
    error = (
        ""
        if pd.isna(best["relative_error"])
        else f", a relative error of {number(best['relative_error'], 2)}"
    )
    value = (
        f"energy, {number(best['energy'], 6)}{error}"
        if one_system
        else f"relative error, {number(best[key], 2)}"
    )
    figures = {name: best[name] for name in ("energy", "relative_error", "energy_variance")}
    document.found(f"The lowest median {value}, belongs to {best['group']}.", figures)
    for row in ranked[ranked["pairs"] > 0].head(1).itertuples():
        interval = Interval(row.difference, row.low, row.high)
        verdict = "not resolved" if interval.includes_zero else "resolved"
        document.found(
            f"Over {count(row.pairs, 'pair')} of runs, the energy of {row.group} minus that of {row.baseline} is "
            f"{interval}, which is {verdict}."
        )


def _show_runs(document: Document, runs: Sequence[TrainingRun], rows: pd.DataFrame, keys: list[str]) -> None:
    headers: dict[str, str | None] = {"run_id": None, "summed_energy": None, "source": None}
    for place, key in enumerate(keys, 2):
        column = f"param.{key}" if key in _COLUMNS else key
        rows.insert(place, column, [_as_number(run.settings.get(key)) for run in runs])
        headers[column] = key if len(keys) <= _SHOWN_KEYS else None
    if len(keys) > _SHOWN_KEYS:
        listed = [", ".join(f"{k}={run.settings[k]}" for k in keys if k in run.settings) for run in runs]
        rows.insert(2, "settings", listed)
    elif keys and all(
        f"{key}=" in run.name for key in keys for run in runs
    ):  # a sweep's names repeat its keys
        headers["run"] = None
    headers |= {"relative_error": None} if rows["relative_error"].isna().all() else {}
    caption = "Each run, with the settings that differ. Energies are totals from fresh chains, with one standard error."
    if rows["source"].eq("last step").any():
        caption += " A run without an evaluation, such as a script's, shows its last step."
    if rows["summed_energy"].notna().any():
        caption += (
            " Where the states are few, the relative error and the medians below use the exact sum over them."
        )
    document.heading("Endpoints")
    document.table("compare", rows, caption, headline=True, headers=headers)


def _as_number(text: str | None) -> object:
    """So that a spreadsheet sorts it."""
    for kind in (int, float):
        try:
            return kind(text or "")
        except ValueError:
            continue
    return text


def _show_medians(document: Document, medians: pd.DataFrame, members: dict[str, pd.DataFrame]) -> None:
    hidden = [key for key in ("relative_error", "low", "high", "difference") if medians[key].isna().all()]
    hidden += ["baseline"] if medians["baseline"].nunique() <= 2 else []
    headers: dict[str, str | None] = {"low": "95% from", "high": "to", "difference": "Energy difference"}
    document.heading("Medians over seeds")
    document.table(
        "medians",
        medians,
        "Runs that differ only in their seed form a group. A divergence counts as infinite. The difference is from the "
        "first group on the same system: its mean and Student-t interval over the seeds on which neither diverged.",
        headers=headers | dict.fromkeys(hidden),
    )
    if any(len(own) > 1 for own in members.values()):
        by_error = medians["relative_error"].gt(0).all()
        figure, (ax,) = panels(height=4)
        figure.set_figwidth(min(11.0, 4 + 0.7 * len(members)))
        overlays.final_values(
            ax, {label: own["relative_error" if by_error else "best"] for label, own in members.items()}
        )
        ax.set(
            ylabel="relative error of the energy" if by_error else "energy",
            yscale="log" if by_error else "linear",
        )
        document.figure("endpoints", figure, "Each seed's final state, and the median.")
