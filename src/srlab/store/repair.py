"""Mending an embedded database: the absolute paths that MLflow stores, and times in the place of steps."""

import math
import shutil
import sqlite3
import struct
from contextlib import suppress
from pathlib import Path

from srlab.store.formats import FORMAT_TAG, Metric, check_format

TIME = "t"  # as NetKet logs it
Stored = int | float | bytes


def is_laid_out(artifact_location: str) -> bool:
    """Whether an experiment of srlab's has its artifacts where an embedded store puts them."""
    return artifact_location.startswith("file:") and artifact_location.endswith("/artifacts")


def relocate(
    connection: sqlite3.Connection, root: Path, artifacts: Path, is_live: bool, moves_files: bool
) -> None:
    """Only srlab's own experiments. A live run may know the folder by another path, and keeps it."""
    ours = connection.execute(
        "SELECT experiment_id, artifact_location, value FROM experiments "
        "JOIN experiment_tags USING (experiment_id) WHERE key = ?",
        (FORMAT_TAG,),
    ).fetchall()
    for experiment, stored, version in ours:
        check_format(version, f"the store in {root}")
        default = root / str(experiment)  # MLflow's choice, if the store was first opened by its URI
        here = stored
        if is_laid_out(stored):
            here = artifacts.as_uri()
            if moves_files:
                _gather(connection, experiment, default, artifacts)
            if moves_files and not is_live:
                _gather(connection, experiment, root / "artifacts", artifacts)
        elif Path(stored).parts[-2:] == ("mlruns", str(experiment)) and _runs_in(
            connection, experiment, default
        ):
            here = stored if stored == str(default) else default.as_uri()
        if here != stored and not is_live:
            where = "WHERE experiment_id = ?"
            connection.execute(f"UPDATE experiments SET artifact_location = ? {where}", (here, experiment))
            connection.execute(
                f"UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' {where}",
                (here, experiment),
            )


def _runs_in(connection: sqlite3.Connection, experiment: int, folder: Path) -> list[Path]:
    if not folder.is_dir():
        return []
    runs = connection.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", (experiment,))
    known = {run_id for (run_id,) in runs}
    return [path for path in folder.iterdir() if path.name in known]


def _gather(connection: sqlite3.Connection, experiment: int, source: Path, target: Path) -> None:
    if source == target:
        return
    for folder in _runs_in(connection, experiment, source):
        _merge(folder, target / folder.name)
    with suppress(OSError):  # unless it holds something else
        source.rmdir()


def _merge(source: Path, target: Path) -> None:
    """A file that is in both places was written again since. The older one stays where it is."""
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source, target)
    elif source.is_dir():
        for path in list(source.iterdir()):
            _merge(path, target / path.name)
        with suppress(OSError):
            source.rmdir()


def repair_steps(connection: sqlite3.Connection) -> None:
    """Format 1 may have a driver's time for a step, on which MLflow's UI fails."""
    damaged = connection.execute(
        "SELECT DISTINCT run_uuid FROM metrics WHERE typeof(step) != 'integer' "
        "AND run_uuid IN (SELECT run_uuid FROM tags WHERE key = ?)",
        (FORMAT_TAG,),
    ).fetchall()
    for (run_id,) in damaged:
        if not connection.in_transaction:
            connection.execute("BEGIN IMMEDIATE")  # no row may arrive between reading and rewriting
        # The latest of each key comes last, and replaces the others in `latest_metrics`.
        rows = [
            (key, 0.0 if math.isnan(value) else value, time, step, math.isnan(value), run_id)
            for key, value, time, step in sorted(_renumbered(connection, run_id), key=lambda row: row[3])
        ]
        for table in ("metrics", "latest_metrics"):
            connection.execute(f"DELETE FROM {table} WHERE run_uuid = ?", (run_id,))
            columns = "key, value, timestamp, step, is_nan, run_uuid"
            connection.executemany(f"REPLACE INTO {table} ({columns}) VALUES (?, ?, ?, ?, ?, ?)", rows)


def _renumbered(connection: sqlite3.Connection, run_id: str) -> list[Metric]:
    """Times become steps in the order of logging, after the run's true steps, and are kept as a metric."""
    logged: dict[tuple[int, Stored], dict[str, float]] = {}
    columns = "key, value, is_nan, timestamp, step"
    for key, value, is_nan, timestamp, step in connection.execute(
        f"SELECT {columns} FROM metrics WHERE run_uuid = ?", (run_id,)
    ):
        logged.setdefault((timestamp, step), {})[key] = math.nan if is_nan else value
    metrics: list[Metric] = []
    timed = []
    for (timestamp, step), values in logged.items():
        if isinstance(step, int) and values.get(TIME) != step:  # SQLite stores a whole time as an integer
            metrics += [(key, value, timestamp, step) for key, value in values.items()]
        else:
            timed.append((timestamp, {TIME: _time(step)} | values))
    timed.sort(key=lambda entry: (entry[0], entry[1][TIME]))
    first = 1 + max((metric[3] for metric in metrics), default=-1)
    for index, (timestamp, values) in enumerate(timed, first):
        metrics += [(key, value, timestamp, index) for key, value in values.items()]
    return metrics


def _time(step: Stored) -> float:
    if not isinstance(step, bytes):
        return float(step)
    code = {4: "f", 8: "d"}.get(len(step))
    return struct.unpack(code, step)[0] if code else math.nan
