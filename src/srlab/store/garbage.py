"""`srlab gc`: what a store holds that nothing needs, and freeing it.

`mlflow gc` knows nothing of runs that need each other, and also takes every deleted experiment, srlab's or not.
"""

import json
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from srlab.errors import InputError, RunError
from srlab.store.embedded import EmbeddedStore
from srlab.store.formats import STAGE
from srlab.store.run import ENTERED, Run
from srlab.store.store import GUEST, PARENT, RunInfo, Store

_ID = re.compile(r"\b([0-9a-f]{32})\b(?:@(\d+))?")
_CHECKPOINT = re.compile(r"(call_\d+_)?step_(\d+)\.npz")
_NAME_THEIR_STEPS = (
    "experiment",
    "train",
    "evaluate",
    "observe",
    "overlap",
    "sweep",
    "robustness",
    "cost",
    "search",
    "sector",
)


@dataclass
class Garbage:
    runs: list[tuple[RunInfo, Path]] = field(default_factory=list)  # deleted ones, with their folders
    checkpoints: list[tuple[RunInfo, list[Path]]] = field(default_factory=list)
    spared: list[tuple[RunInfo, str]] = field(default_factory=list)  # deleted ones that stay, and why
    orphans: int = 0  # runs that are not deleted, though their parent is
    is_live: bool = False


def find(store: Store, checkpoints: bool) -> Garbage:
    """With `checkpoints`, also those between the start and the end of a finished run that nothing names."""
    deleted_at = _own_runs(store)
    runs = {run_id: store.info(run_id) for run_id in deleted_at}
    found, needs = Garbage(is_live=_embedded(store).is_live()), dict[str, dict[str, set[int]]]()
    running = [float(run.tags.get(ENTERED, 0)) for run in runs.values() if run.status == "RUNNING"]
    began = 1000 * min(running, default=0)

    # A live run may have picked up any run that was not deleted when it began.
    kept = {
        run.id: "a live run may be using it"
        for run in runs.values()
        if not run.deleted or (found.is_live and (deleted_at[run.id] >= began or run.status == "RUNNING"))
    }
    folders = {run_id: store.folder_of(run_id) for run_id in runs}
    kept |= {
        run_id: "its files are outside this store" for run_id, folder in folders.items() if folder is None
    }
    waiting = list(kept)
    while waiting:
        user = runs[waiting.pop()]
        for run_id, steps in _references(store, user).items():
            if run_id in runs and run_id != user.id:
                needs.setdefault(run_id, {})[user.id] = steps
                if run_id not in kept:
                    kept[run_id] = f"'{user.name}' needs it"
                    waiting.append(run_id)

    freed = set(runs) - set(kept)
    found.orphans = sum(
        run.tags.get(PARENT) in freed and not run.deleted and run.id not in needs for run in runs.values()
    )
    for run in runs.values():
        folder, users = folders[run.id], needs.get(run.id, {})
        if run.deleted and run.id in kept:
            found.spared.append((run, kept[run.id]))
        elif folder and run.deleted:
            found.runs.append((run, folder))
        elif folder and checkpoints and not found.is_live and _has_ended(run, runs):
            is_known = all(runs[user].tags[STAGE] in _NAME_THEIR_STEPS for user in users)
            spare = _between(folder / "checkpoints", set().union(*users.values())) if is_known else []
            found.checkpoints += [(run, spare)] if spare else []
    return found


def free(store: Store, garbage: Garbage) -> None:
    """Rows go before files, so that a kill leaves no run that could be restored without them."""
    with closing(_connect(store)) as connection:
        tables = connection.execute(
            "SELECT m.name FROM sqlite_master m, pragma_table_info(m.name) c WHERE m.type = 'table' AND c.name = 'run_uuid'"
        ).fetchall()
        with connection:
            for (table,) in tables:
                connection.executemany(
                    f'DELETE FROM "{table}" WHERE run_uuid = ?', [(run.id,) for run, _ in garbage.runs]
                )
        for _, folder in garbage.runs:
            shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):
                folder.parent.rmdir()
        for path in (path for _, paths in garbage.checkpoints for path in paths):
            path.unlink(missing_ok=True)
        if not garbage.is_live:
            connection.execute("VACUUM")


def free_studies(store: Store, garbage: Garbage) -> None:
    """Those in mlruns/. A server's may serve other stores too."""
    database = store.location.folder / "optuna.db"
    if database.exists() and (
        ids := [run.id for run, _ in garbage.runs if run.tags[STAGE] in ("tune", "search")]
    ):
        from srlab.store.studies import Studies

        Studies(replace(store.location, optuna_server=None)).forget(ids)
        with closing(sqlite3.connect(database, timeout=60)) as connection:
            connection.execute("VACUUM")


def _embedded(store: Store) -> EmbeddedStore:
    if (embedded := store.location.embedded) is None:
        raise InputError("gc works on a store in mlruns/. On a tracking server, its owner runs `mlflow gc`")
    return embedded


def _connect(store: Store) -> sqlite3.Connection:
    return sqlite3.connect(_embedded(store).database, timeout=60)


def _has_ended(run: RunInfo, runs: dict[str, RunInfo]) -> bool:
    """With all that it runs under. An unfinished experiment has not said yet which checkpoints it needs."""
    parent = runs.get(run.tags.get(PARENT, ""))
    return run.finished and (parent is None or parent.deleted or _has_ended(parent, runs))


def _own_runs(store: Store) -> dict[str, int]:
    """By id, when each was deleted. A run that a user opened is theirs."""
    query = "SELECT run_uuid, deleted_time FROM runs JOIN tags USING (run_uuid) WHERE key = ? "
    query += "AND run_uuid NOT IN (SELECT run_uuid FROM tags WHERE key = ?) ORDER BY start_time"
    with closing(_connect(store)) as connection:
        return {run_id: when or 0 for run_id, when in connection.execute(query, (STAGE, GUEST))}


def _references(store: Store, run: RunInfo) -> dict[str, set[int]]:
    """The runs whose ids it holds anywhere, each with the steps that it names."""
    documents = []
    for name in ("config.json", "result.json") if run.tags[STAGE] in ("experiment", "search") else ():
        try:
            documents.append(Run(store, run.id).load(name) or {})
        except RunError as error:
            raise InputError(
                f"gc cannot tell what '{run.name}' needs, as {error}. Run it again, or delete it"
            ) from None
    texts = [*run.params.values(), run.tags.get("srlab.branched_from", ""), *map(json.dumps, documents)]
    named = {
        int(v)
        for key, v in run.params.items()
        if key.rpartition(".")[2] in ("step", "steps") and v.isdecimal()
    }
    found: dict[str, set[int]] = {}
    for run_id, step in (pair for text in texts for pair in _ID.findall(text)):
        found.setdefault(run_id, set()).update([int(step)] if step else named)
    for record in (record for document in documents for record in document.get("records", [])):
        found[record["run_id"]].add(int(record.get("steps") or 0))
    return found


def _between(folder: Path, needed: set[int]) -> list[Path]:
    """A config's run keeps its last checkpoint, and a script that of each call of `run`, and its first."""
    calls: dict[str | None, dict[int, Path]] = {}
    for path in sorted(folder.glob("*.npz")):
        if match := _CHECKPOINT.fullmatch(path.name):
            calls.setdefault(match[1], {})[int(match[2])] = path
    return [
        path
        for call, paths in calls.items()
        for step, path in paths.items()
        if step not in {*needed, max(paths), min(paths) if call else None}
    ]


def listing(garbage: Garbage) -> Iterator[str]:
    """What would go, and what stays although it might be expected to."""
    sizes = [sum(path.stat().st_size for path in paths) for _, paths in garbage.checkpoints]
    of_runs = [sum(p.stat().st_size for p in folder.rglob("*") if p.is_file()) for _, folder in garbage.runs]
    for (run, _), size in zip(garbage.runs, of_runs, strict=True):
        yield f"{run.id}  {size / 1e6:9.2f} MB  deleted run '{run.name}'"
    for (run, paths), size in zip(garbage.checkpoints, sizes, strict=True):
        steps = ", ".join(str(int(path.stem.rpartition("_")[2])) for path in paths)
        yield f"{run.id}  {size / 1e6:9.2f} MB  checkpoints of '{run.name}': {steps}"
    for run, cause in garbage.spared:
        yield f"{run.id}  stays, as {cause}: deleted run '{run.name}'"
    if garbage.orphans:
        yield f"{garbage.orphans} runs under deleted ones are not deleted themselves, and stay."
    if garbage.is_live:
        yield "A run is working, so no checkpoint is taken and the database is not shrunk."
    total = sum(sizes) + sum(of_runs)
    n_checkpoints = sum(len(paths) for _, paths in garbage.checkpoints)
    yield f"In all: {len(garbage.runs)} runs and {n_checkpoints} checkpoints, with {total / 1e6:.2f} MB of files."
