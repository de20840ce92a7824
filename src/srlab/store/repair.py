"""Mending metrics that have a driver's time for their step, on which MLflow's UI fails."""

import math
import sqlite3
import struct

from srlab.store.bulk import Metric, write_rows
from srlab.store.formats import FORMAT_TAG

TIME = "t"  # as NetKet logs it
Stored = int | float | bytes


def repair_steps(connection: sqlite3.Connection) -> None:
    damaged = connection.execute(
        "SELECT DISTINCT run_uuid FROM metrics WHERE typeof(step) != 'integer' "
        "AND run_uuid IN (SELECT run_uuid FROM tags WHERE key = ?)",
        (FORMAT_TAG,),
    ).fetchall()
    for (run_id,) in damaged:
        if not connection.in_transaction:
            connection.execute("BEGIN IMMEDIATE")  # no row may arrive between reading and rewriting
        metrics = _renumbered(connection, run_id)
        for table in ("metrics", "latest_metrics"):
            connection.execute(f"DELETE FROM {table} WHERE run_uuid = ?", (run_id,))
        write_rows(connection, run_id, metrics)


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
