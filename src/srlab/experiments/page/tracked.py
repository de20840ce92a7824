"""An experiment as the store has it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import pandas as pd

from srlab.config.schema import Config
from srlab.errors import RunError
from srlab.experiments.catalog import EXPERIMENTS, restore
from srlab.stages.results import TRAIN, Label, Record, Stage
from srlab.store.run import NUMERICAL, Run, failure_kind
from srlab.store.store import PARENT, STAGE, RunInfo, Store

Result = TypeVar("Result")


class MissingError(RunError):
    """A part of a report needs runs that are deleted or unfinished."""


@dataclass(frozen=True)
class Found(Generic[Result]):
    run_id: str
    labels: Mapping[str, Label]
    result: Result


def condition(run: RunInfo) -> str:
    """MLflow's status in a word."""
    if run.status == "FAILED" and failure_kind(run) == NUMERICAL:
        return "diverged"
    return {"KILLED": "stopped", "RUNNING": "unfinished"}.get(run.status, run.status.lower())


class Tracked:
    """A parent, a script or one training run."""

    def __init__(self, store: Store, info: RunInfo) -> None:
        self.store, self.info = store, info
        run, is_parent = Run(store, info.id), info.tags[STAGE] == "experiment"
        described = (run.load("config.json") or {}) if is_parent else {}
        self.stored_config: dict[str, Any] = described.get("config", {})
        self.kind: str = "sweep" if "sweep" in described else self.stored_config.get("experiment", "script")
        manifest = (run.load() or {}).get("records") if is_parent else [{"role": "train", "run_id": info.id}]
        self.is_complete = manifest is not None
        children = [] if manifest else store.tagged(PARENT, info.id)
        records = list(map(Record.read, manifest)) if manifest else self._so_far(children)
        self.runs = {c.id: c for c in children} | {r.run_id: store.info(r.run_id) for r in records}
        self.manifest = [record for record in records if not self.runs[record.run_id].deleted]

    def _so_far(self, children: list[RunInfo]) -> list[Record]:
        if self.kind == "sweep":
            return [Record("member", child.id) for child in children]
        found = [Record("train", child.id) for child in children if child.tags.get(STAGE) == TRAIN.name]
        return found[-1:] if self.is_climbing else found[:1]

    @property
    def given_config(self) -> dict[str, Any]:
        """Without the sections that its experiment chose itself."""
        return EXPERIMENTS[self.kind].given(self.stored_config) if self.kind in EXPERIMENTS else {}

    @property
    def is_climbing(self) -> bool:
        """Whether it stopped on the way to an excited state, so that what it has trained may be a lower one."""
        target = self.stored_config.get("target", {})
        return not self.is_complete and (bool(target.get("level")) or target.get("total_spin") is not None)

    @cached_property
    def members(self) -> list["Tracked"]:
        """Of a sweep."""
        return [Tracked(self.store, self.runs[record.run_id]) for record in self.manifest]

    @cached_property
    def config(self) -> Config:
        if not self.stored_config:
            raise MissingError(f"'{self.info.name}' has no stored config")
        return restore(self.stored_config)

    @property
    def units(self) -> str:
        system = self.stored_config.get("system", {})
        if system.get("name", "factory") in ("factory", "hubbard", "tv"):
            return "the Hamiltonian's own units"
        return "spin-1/2 units" if system.get("units") == "spin" else "Pauli units"

    def records(self, role: str, required: bool = True) -> list[Record]:
        found = [record for record in self.manifest if record.role == role]
        if required and not found:
            raise MissingError(f"there is no finished '{role}' run")
        return found

    def results(self, stage: Stage[Result], role: str = "", required: bool = True) -> list[Found[Result]]:
        """The results of the records with this role, which by default has the stage's name."""
        records = self.records(role or stage.name, required)
        return [Found(record.run_id, record.labels, self.result(stage, record.run_id)) for record in records]

    def result(self, stage: Stage[Result], run_id: str) -> Result:
        stored = Run(self.store, run_id).load()
        if stored is None:
            raise MissingError(f"the result of a '{stage.name}' run is missing from the store")
        return stage.read(stored, run_id)

    def history(self, record: Record, *keys: str) -> pd.DataFrame:
        """Metrics by step. A run that was extended later is cut to this experiment's length."""
        frame = pd.DataFrame(
            {key: pd.Series(self.store.history(record.run_id, key), dtype=float) for key in keys}
        )
        return frame if record.steps is None else frame[frame.index < record.steps]
