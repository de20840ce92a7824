"""An experiment as the store has it."""

from typing import Any

import pandas as pd

from srlab.errors import RunError
from srlab.tracking.run import ENTERED, ERROR, WARNINGS, Run
from srlab.tracking.store import PARENT, STAGE, RunInfo, Store

Record = dict[str, Any]


class MissingError(RunError):
    """A part of a report needs runs that are deleted or unfinished."""


def experiments(store: Store) -> list[RunInfo]:
    """Parent runs and users' own scripts, the one last worked on at the end."""
    runs = store.tagged(STAGE, "experiment") + store.tagged(STAGE, "script")
    return sorted(runs, key=lambda run: float(run.tags.get(ENTERED, run.started / 1000)))


class Tracked:
    """The config is kept as plain data: nothing that it names is imported."""

    def __init__(self, store: Store, info: RunInfo) -> None:
        self.store, self.info, run = store, info, Run(store, info.id)
        described = run.load("config.json") or {}
        self.config: dict[str, Any] = described.get("config", {})
        self.kind: str = self.config.get("experiment", "script")
        manifest = (run.load() or {}).get("records")
        self.is_complete = manifest is not None
        if info.tags[STAGE] == "script":
            manifest = [{"role": "train", "run_id": info.id}]
        children = [] if manifest else store.tagged(PARENT, info.id)
        if manifest is None:  # show how far training got
            manifest = [{"role": "train", "run_id": c.id} for c in children if c.tags.get(STAGE) == "train"][
                :1
            ]
        self.runs = {c.id: c for c in children} | {r["run_id"]: store.info(r["run_id"]) for r in manifest}
        self._records = [record for record in manifest if not self.runs[record["run_id"]].deleted]

    def notices(self) -> list[str]:
        notices = []
        warned: dict[str, list[str]] = {}
        for run in ({self.info.id: self.info} | self.runs).values():
            if run.deleted:
                notices.append(f"'{run.name}' was deleted, and is left out.")
            elif not run.finished:
                notices.append(
                    f"'{run.name}' is unfinished ({run.status}). {run.tags.get(ERROR, '')}".strip()
                )
            for message in [] if run.deleted else run.tags.get(WARNINGS, "").splitlines():
                warned[message] = [*warned.get(message, []), run.name]
        for message, names in warned.items():
            more = f" and {len(names) - 4} more" if len(names) > 4 else ""
            notices.append(f"{message} (In {'; '.join(names[:4])}{more}.)")
        return notices

    def records(self, role: str, required: bool = True) -> list[Record]:
        found = [record for record in self._records if record["role"] == role]
        if required and not found:
            raise MissingError(f"there is no finished '{role}' run")
        return found

    def results(self, role: str, required: bool = True) -> list[dict[str, Any]]:
        """Each record of the role, together with its run's result."""
        loaded = [
            (record, Run(self.store, record["run_id"]).load()) for record in self.records(role, required)
        ]
        if any(result is None for _, result in loaded):
            raise MissingError(f"the result of a '{role}' run is missing from the store")
        return [(result or {}) | record for record, result in loaded]

    def history(self, record: Record, *keys: str) -> pd.DataFrame:
        """Metrics by step. A run that was extended later is cut to this experiment's length."""
        frame = pd.DataFrame(
            {key: pd.Series(self.store.history(record["run_id"], key), dtype=float) for key in keys}
        )
        return frame[frame.index < record["steps"]] if "steps" in record else frame

    @property
    def units(self) -> str:
        system = self.config.get("system", {})
        own = system.get("name", "factory") == "factory"
        return (
            "the Hamiltonian's own units"
            if own
            else {"spin": "spin-1/2 units"}.get(system.get("units"), "Pauli units")
        )
