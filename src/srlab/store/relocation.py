"""Keeping artifacts where MLflow says they are. It stores absolute paths."""

import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from srlab.store.formats import FORMAT_TAG, check_format
from srlab.store.layout import Layout


def is_laid_out(artifact_location: str) -> bool:
    """Whether an experiment of srlab's has its artifacts where an embedded store puts them."""
    return artifact_location.startswith("file:") and artifact_location.endswith("/artifacts")


def relocate(connection: sqlite3.Connection, layout: Layout, is_live: bool, moves_files: bool = True) -> None:
    """Only srlab's own experiments. A live run may know the folder by another path, and keeps it."""
    ours = connection.execute(
        "SELECT experiment_id, artifact_location, value FROM experiments "
        "JOIN experiment_tags USING (experiment_id) WHERE key = ?",
        (FORMAT_TAG,),
    ).fetchall()
    for experiment, stored, version in ours:
        check_format(version, f"the store in {layout.root}")
        default = layout.root / str(experiment)  # MLflow's choice, if the store was first opened by its URI
        here = stored
        if is_laid_out(stored):
            here = layout.artifacts.as_uri()
            if moves_files:
                _gather(connection, experiment, default, layout.artifacts)
            if moves_files and not is_live:
                _gather(connection, experiment, layout.root / "artifacts", layout.artifacts)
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
