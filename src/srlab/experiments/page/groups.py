"""Runs that differ only in their seed, and their medians."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from srlab.experiments.page.statistics import paired_interval
from srlab.experiments.page.trainings import TrainingRun
from srlab.store.formats import RESOLVED_TAG

_SCORES = ["energy", "relative_error", "energy_variance"]


@dataclass(frozen=True)
class Group:
    label: str
    runs: list[TrainingRun]

    def shares_hamiltonian(self, other: "Group") -> bool:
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
    return ", ".join(f"{key}={run.settings[key]}" for key in keys if key in run.settings)


def grouped(runs: Sequence[TrainingRun]) -> list[Group]:
    """Labelled by the settings that differ or, where those do not tell them apart, by name."""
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
        return [Group("all seeds", members[0])]
    keys = [key for key in differing(runs) if key != "seed"]
    labels = [spelled(own[0], keys) for own in members]
    labels = [
        x if x and labels.count(x) == 1 else own[0].name for x, own in zip(labels, members, strict=True)
    ]
    return [
        Group(label if labels.count(label) == 1 else f"{label} ({own[0].record.run_id[:8]})", own)
        for label, own in zip(labels, members, strict=True)
    ]


def medians(groups: Sequence[Group]) -> pd.DataFrame:
    """One row a group, with its paired difference from the first group on the same system."""
    rows = []
    for group in groups:
        baseline, energies = (
            next(other for other in groups if other.shares_hamiltonian(group)),
            group.scores["energy"],
        )
        row = {"group": group.label, "runs": len(group.runs), "diverged": int(np.isinf(energies).sum())}
        row |= group.scores.median().to_dict() | {"baseline": "", "pairs": 0}
        differences = []
        if baseline is not group:
            differences = list(filter(np.isfinite, energies - baseline.scores["energy"]))
            row |= {"baseline": baseline.label, "pairs": len(differences)}
        rows.append(row | dict(zip(("difference", "low", "high"), paired_interval(differences), strict=True)))
    return pd.DataFrame(rows)
