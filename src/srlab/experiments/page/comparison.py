"""Any training runs side by side: their curves, their endpoints, and medians over seeds."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from srlab.experiments.page import overlays, scan
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import panels
from srlab.experiments.page.statistics import Interval, paired_interval
from srlab.experiments.page.trainings import FINAL, TrainingRun
from srlab.experiments.page.wording import count, number
from srlab.store.formats import RESOLVED_TAG

_SCORES = ["energy", "relative_error", "energy_variance"]
_COLUMNS = ("run", "run_id", "settings", "steps", "samples", "seconds", *FINAL, "source", "status")
_SHOWN_KEYS = 3  # more would not fit as columns, and are listed in one


@dataclass(frozen=True)
class SeedGroup:
    """Runs that differ only in their seed."""

    label: str
    runs: list[TrainingRun]

    def shares_hamiltonian(self, other: "SeedGroup") -> bool:
        return bool(self.runs[0].hamiltonians & other.runs[0].hamiltonians)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """By seed. A divergence is the worst of results, and a run that has not ended is none."""
        rows = [run.final() if run.status == "finished" else {} for run in self.runs]
        seeds = [run.settings.get("seed", "") for run in self.runs]
        scores = pd.DataFrame(rows, seeds, [*_SCORES, "summed_energy", "seconds"], float)
        scores["energy"] = scores.pop("summed_energy").fillna(scores["energy"])
        known = [key for key in _SCORES if key == "energy" or scores[key].notna().any()]
        scores.loc[[run.status == "diverged" for run in self.runs], known] = np.inf
        return scores


def differing(runs: Sequence[TrainingRun]) -> list[str]:
    """Keys with two values or more. One that only some runs have follows from another, such as a rule's name."""
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    return [key for key in keys if len({run.settings[key] for run in runs if key in run.settings}) > 1]


def spelled(run: TrainingRun, keys: Sequence[str]) -> str:
    """A run that it started from goes by its name."""
    values = {key: run.settings[key] for key in keys if key in run.settings}
    if "@" in values.get("train.init", ""):
        source, _, step = values["train.init"].partition("@")
        values["train.init"] = f"{run.tracked.store.last_seen(source).name.removesuffix(': training')}@{step}"
    return ", ".join(f"{key}={value}" for key, value in values.items())


def _name(seeds: Sequence[TrainingRun]) -> str:
    return re.sub(r",? ?\bseed[= ]\d+", "", seeds[0].name) if len(seeds) > 1 else seeds[0].name


def grouped(runs: Sequence[TrainingRun]) -> list[SeedGroup]:
    """Labelled by the settings that differ or, where those are many or do not tell them apart, by name."""
    alike: dict[object, list[TrainingRun]] = {}
    for run in runs:
        settings = frozenset(item for item in run.settings.items() if item[0] != "seed")
        built = json.loads(run.info.tags.get(RESOLVED_TAG, "{}")).get("built")
        first = next(other for other in runs if other.hamiltonians & run.hamiltonians)
        alike.setdefault((settings, built, id(first)), []).append(run)
    members = []
    for own in alike.values():
        are_seeds = len({run.settings.get("seed") for run in own}) == len(own)
        members += [own] if are_seeds else [[run] for run in own]
    if len(members) == 1 and len(runs) > 1:
        return [SeedGroup("all seeds", members[0])]
    keys = [key for key in differing(runs) if key != "seed"]
    labels = [spelled(own[0], keys) if len(keys) <= _SHOWN_KEYS else _name(own) for own in members]
    labels = [
        x if x and labels.count(x) == 1 else own[0].name for x, own in zip(labels, members, strict=True)
    ]
    return [
        SeedGroup(label if labels.count(label) == 1 else f"{label} ({labels[: i + 1].count(label)})", own)
        for i, (label, own) in enumerate(zip(labels, members, strict=True))
    ]


def medians(groups: Sequence[SeedGroup]) -> pd.DataFrame:
    """One row a group, with its paired difference from the first group on the same system."""
    rows = []
    for group in groups:
        baseline = next(other for other in groups if other.shares_hamiltonian(group))
        energies = group.scores["energy"]
        row = {"group": group.label, "runs": len(group.runs), "diverged": int(np.isinf(energies).sum())}
        row |= group.scores.median().to_dict() | {"baseline": "", "pairs": 0}
        differences = []
        if baseline is not group:
            differences = list(filter(np.isfinite, energies - baseline.scores["energy"]))
            row |= {"baseline": baseline.label, "pairs": len(differences)}
        rows.append(row | dict(zip(("difference", "low", "high"), paired_interval(differences), strict=True)))
    return pd.DataFrame(rows)


def compare(runs: Sequence[TrainingRun], document: Document) -> None:
    groups = grouped(runs)
    table = medians(groups)
    lost, done = (sum(run.status == status for run in runs) for status in ("diverged", "finished"))
    sentence = f"{done} of {count(len(runs), 'run')} finished, and {lost or 'none'} diverged."
    document.found(sentence, {"runs": len(runs), "diverged": lost})
    _rank(document, table)
    document.notices += [
        f"The sampled energy of '{run.name}' is dropped, as {run.objection}." for run in runs if run.objection
    ]
    scan.section(runs, differing(runs), document)
    if any(len(run.history) for run in runs):
        document.heading("Training")
        document.figure("curves", overlays.curves({g.label: g.runs for g in groups}), overlays.CURVES_CAPTION)
    _endpoints(document, runs)
    _medians(document, table)
    if any(len(group.runs) > 1 for group in groups) and done:
        _seeds(document, groups)


def _rank(document: Document, table: pd.DataFrame) -> None:
    if table["baseline"].eq("").sum() > 1:
        document.found("They are not known to share a Hamiltonian, so they are not ranked.")
        return
    ranked = table[np.isfinite(table["energy"])].sort_values("energy", kind="stable")
    if ranked.empty:
        document.found("No group has a finite median.")
        return
    best = ranked.iloc[0]
    parts = [f"energy {number(best['energy'], 6)}"]
    if pd.notna(best["relative_error"]):
        parts.append(f"relative error {number(best['relative_error'], 2)}")
    figures = {f"best_median/{name}": best[name] for name in _SCORES}
    document.found(f"The lowest median is that of {best['group']}: {', '.join(parts)}.", figures)
    for row in ranked[ranked["pairs"] > 0].head(1).itertuples():
        interval = Interval(row.difference, row.low, row.high)
        verdict = "not resolved" if interval.includes_zero else "resolved"
        document.found(
            f"Over {count(row.pairs, 'pair')} of runs, the energy of {row.group} minus that of {row.baseline} is "
            f"{interval}, which is {verdict}."
        )


def _row(run: TrainingRun, keys: dict[str, str]) -> dict[str, object]:
    final = run.final()
    row: dict[str, object] = {"run": run.name, "run_id": run.record.run_id}
    row |= {"settings": spelled(run, list(keys))} if len(keys) > _SHOWN_KEYS else {}
    row |= {column: _as_number(run.settings.get(key)) for key, column in keys.items()}
    row["steps"] = run.history.index[-1] + 1 if len(run.history) else 0
    row |= {key: final.get(key, np.nan) for key in ("samples", "seconds", *FINAL)}
    source = "fresh chains" if run.endpoint else "last step" if "energy" in final else ""
    return row | {"source": source, "status": run.status}


def _as_number(text: str | None) -> object:
    """So that a spreadsheet sorts it."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text or "")
    return text


def _endpoints(document: Document, runs: Sequence[TrainingRun]) -> None:
    keys = {key: f"param.{key}" if key in _COLUMNS else key for key in differing(runs)}
    rows = pd.DataFrame(_row(run, keys) for run in runs)
    hidden = ["run_id", "source", "settings"]
    if len(keys) > _SHOWN_KEYS:
        hidden += keys.values()
    elif keys and all(f"{key}=" in run.name for key in keys for run in runs):
        hidden.append("run")  # a sweep's names repeat its keys
    hidden += [key for key in ("relative_error", "summed_energy") if rows[key].isna().all()]
    caption = "Each run, with the settings that differ. Energies are totals from fresh chains, with one standard error."
    if rows["source"].eq("last step").any():
        caption += " A run without an evaluation, such as a script's, shows its last step."
    headers: dict[str, str | None] = {column: key for key, column in keys.items()} | dict.fromkeys(hidden)
    if rows["summed_energy"].notna().any():
        caption += " Where the states are few, the exact sum over them is what is ranked, and gives the relative error."
        headers |= {"energy": "Sampled energy", "summed_energy": "Summed energy (ranked)"}
    document.heading("Endpoints")
    document.table("compare", rows, caption, headline=True, headers=headers, settings=list(keys.values()))
    if len(keys) > _SHOWN_KEYS:
        document.code(
            "The settings that differ", "\n".join(f"{row.run}: {row.settings}" for row in rows.itertuples())
        )


def _medians(document: Document, table: pd.DataFrame) -> None:
    hidden = [key for key in ("relative_error", "low", "high", "difference") if table[key].isna().all()]
    hidden += ["baseline"] if table["baseline"].eq("").sum() == 1 or not table["pairs"].any() else []
    headers = {"difference": "Energy difference"} | dict.fromkeys(hidden)
    document.heading("Medians over seeds")
    document.table(
        "medians",
        table,
        "Runs that differ only in their seed form a group. A divergence counts as infinite, and an unfinished run not at "
        "all. The difference is from the first group on the same Hamiltonian: its mean and Student-t interval over the seeds "
        "on which both finished.",
        headers=headers,
    )


def _seeds(document: Document, groups: Sequence[SeedGroup]) -> None:
    scores = pd.concat([group.scores for group in groups])
    by_error = scores["relative_error"][np.isfinite(scores["energy"])].gt(0).all()
    figure, (ax,) = panels(height=4)
    figure.set_figwidth(min(11.0, 4 + 0.7 * len(groups)))
    metric, label = ("relative_error", "relative error of the energy") if by_error else ("energy", "energy")
    values = {g.label: g.scores[metric].mask(np.isinf(g.scores["energy"]), np.inf) for g in groups}
    overlays.final_values(ax, values)
    ax.set(ylabel=label, yscale="log" if by_error else "linear")
    document.figure("endpoints", figure, "Each seed's final state, and the median.")
