"""Metrics written straight into the embedded database. MLflow's ORM would take 2% of a small training run."""

import math
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from srlab.store.names import is_accepted

Metric = tuple[str, float, int, int]  # key, value, timestamp in ms, step

_COLUMNS = ("key", "value", "timestamp", "step", "is_nan", "run_uuid")
_ROW = f"({', '.join(_COLUMNS)}) VALUES (?, ?, ?, ?, ?, ?)"
_LATEST = f"""INSERT INTO latest_metrics {_ROW} ON CONFLICT (key, run_uuid) DO UPDATE
SET value = excluded.value, timestamp = excluded.timestamp, step = excluded.step, is_nan = excluded.is_nan
WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)"""


def insert_metrics(database: Path, run_id: str, metrics: Sequence[Metric]) -> bool:
    """The rows that MLflow would write, in one transaction.

    False, with nothing written, if a metric needs MLflow's judgement, the tables are not the ones known here,
    or the run is not active.
    """
    if not all(map(_is_plain, metrics)):
        return False
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for table in ("metrics", "latest_metrics"):
            if {column[1] for column in connection.execute(f"PRAGMA table_info({table})")} != set(_COLUMNS):
                return False
        active = "SELECT 1 FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'active'"
        if not connection.execute(active, (run_id,)).fetchall():
            return False
        write_rows(connection, run_id, metrics)
    return True


def write_rows(connection: sqlite3.Connection, run_id: str, metrics: Sequence[Metric]) -> None:
    rows = [
        (key, 0.0 if math.isnan(value) else value, time, step, math.isnan(value), run_id)
        for key, value, time, step in metrics
    ]
    connection.executemany(f"INSERT INTO metrics {_ROW} ON CONFLICT DO NOTHING", rows)
    connection.executemany(_LATEST, rows)


def _is_plain(metric: Metric) -> bool:
    """SQLite stores anything in any column, so only these exact types may pass."""
    key, value, time, _ = metric
    typed = tuple(map(type, metric)) == (str, float, int, int)
    return typed and is_accepted(key) and not math.isinf(value) and time >= 0
