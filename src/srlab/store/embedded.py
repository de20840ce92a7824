"""Opening the embedded databases: made if missing, migrated if old, mended if moved."""

import atexit
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from importlib import metadata
from pathlib import Path

from srlab.errors import InputError
from srlab.store import schema
from srlab.store.formats import decode_json, encode_json, write_atomically
from srlab.store.layout import Layout
from srlab.store.relocation import relocate
from srlab.store.repair import repair_steps
from srlab.store.uris import sqlite_uri


def prepare_mlflow(layout: Layout, templates: Path) -> None:
    """The caller holds the store's lock."""
    what, installed = f"the store in {layout.root}", metadata.version("mlflow")
    marker = decode_json(layout.marker.read_bytes(), what) if layout.marker.exists() else {}
    if not layout.database.exists():
        schema.create(layout.database, templates)
    uri, is_live = sqlite_uri(layout.database), layout.is_live()
    found, known = schema.revision(uri), schema.known_revisions()
    if found is None:  # an empty file, which MLflow fills
        return
    if not marker:
        schema.require_current(uri)
    elif found != known[0]:
        advice = f"use MLflow {marker.get('mlflow')}, which last opened it, not {installed}"
        if found not in known:
            raise InputError(f"{what} was written by a newer MLflow; {advice}")
        if is_live:
            raise InputError(f"{what} needs migrating, but a run is using it; wait for its end, or {advice}")
        schema.migrate(layout.database)
    # A live run's workers may be of a release that swaps the database when this version is not theirs.
    if not marker or (marker.get("mlflow") != installed and not is_live):
        write_atomically(layout.marker, encode_json({"mlflow": installed}))
    with closing(sqlite3.connect(layout.database, timeout=60)) as connection, connection:
        relocate(connection, layout, is_live)
        repair_steps(connection)


def readable_copy(layout: Layout) -> Path:
    """Of a read-only store's database, as opening it would have left it. The artifacts are read where they are."""
    what = f"the store in {layout.root}"
    marker = decode_json(layout.marker.read_bytes(), what) if layout.marker.exists() else {}
    copy = scratch_copy(layout.database)
    found, known = schema.revision(sqlite_uri(copy)), schema.known_revisions()
    if found and found not in known:
        raise InputError(f"{what} was written by a newer MLflow; use MLflow {marker.get('mlflow')}")
    if found and found != known[0]:
        schema.migrate(copy)
    with closing(sqlite3.connect(copy)) as connection, connection:
        relocate(connection, layout, is_live=False, moves_files=False)
        repair_steps(connection)
    return copy


def scratch_copy(database: Path) -> Path:
    """It lasts as long as the process."""
    folder = tempfile.mkdtemp(prefix="srlab-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy, uri = Path(folder, database.name), f"{database.absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, 60, uri=True)) as original, closing(sqlite3.connect(copy)) as fresh:
        original.backup(fresh)
    return copy


def prepare_optuna(database: Path) -> None:
    """Optuna cannot create its tables safely in place, so they are made aside, closed and renamed."""
    from optuna.storages import RDBStorage

    if not database.exists():
        database.parent.mkdir(parents=True, exist_ok=True)
        for leftover in database.parent.glob(f".{database.name}.*"):
            leftover.unlink()
        partial = database.with_name(f".{database.name}.{os.urandom(4).hex()}")
        RDBStorage(sqlite_uri(partial)).engine.dispose()
        partial.replace(database)
