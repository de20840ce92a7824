"""A store in a folder: where its files are, and opening it. It is made if missing, migrated if old, mended if moved."""

import atexit
import json
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from srlab.errors import InputError
from srlab.store import schema
from srlab.store.formats import decode_json, encode_json, write_atomically
from srlab.store.repair import relocate, repair_steps
from srlab.store.uris import sqlite_uri


@dataclass(frozen=True)
class EmbeddedStore:
    root: Path

    @property
    def database(self) -> Path:
        return self.root / "mlflow.db"

    @property
    def marker(self) -> Path:
        return self.root / "store.json"

    @property
    def annex(self) -> Path:
        """Where folders go. MLflow's older file store takes each one in its root for an experiment."""
        beside = self.root.parent / f"{self.root.name}-srlab"
        is_file_store = (self.root / ".trash").is_dir() or any(self.root.glob("[0-9]*/meta.yaml"))
        return beside if is_file_store or beside.is_dir() else self.root

    @property
    def artifacts(self) -> Path:
        return self.annex / "artifacts"

    @property
    def locks(self) -> Path:
        inside = self.root / "locks"
        return inside if inside.is_dir() else self.annex / "locks"

    def is_read_only(self) -> bool:
        paths = (self.root, self.database, self.locks, self.locks / "store.lock")
        return self.database.exists() and any(
            path.exists() and not os.access(path, os.W_OK) for path in paths
        )

    def is_live(self) -> bool:
        """Each run holds a lock while it works."""
        for path in self.locks.glob("*.lock"):
            if path.stem != "store":
                try:
                    with FileLock(path, blocking=False):
                        pass
                except Timeout:
                    return True
                except PermissionError:  # another user's
                    continue
        return False

    def move_locks_out(self) -> None:
        inside, outside = self.root / "locks", self.annex / "locks"
        if inside == outside or not inside.is_dir() or self.is_live():
            return
        self.annex.mkdir(exist_ok=True)
        with suppress(OSError):  # another process is doing the same
            if outside.exists():
                shutil.rmtree(inside)
            else:
                inside.rename(outside)

    def open(self) -> Path:
        """Its database. The caller holds the store's lock."""
        marker = self._read_marker()
        if not self.database.exists():
            schema.create(self.database)
        if not marker:
            schema.require_current(sqlite_uri(self.database))
        now = marker | {"mlflow": schema.installed()}
        if _needs_repair(marker):
            now["repaired"] = True
        if self._mend(self.database, marker, self.is_live()) and now != marker:
            write_atomically(self.marker, encode_json(now))
        return self.database

    def open_copy(self) -> Path:
        """Of a read-only store's database, as opening would have left it. The artifacts are read where they are."""
        copy = scratch_copy(self.database)
        self._mend(copy, self._read_marker(), is_live=False)
        return copy

    def _read_marker(self) -> dict[str, Any]:
        if not self.marker.exists():
            return {}
        decode_json(data := self.marker.read_bytes(), f"the store in {self.root}")  # refuses a newer format
        return json.loads(data)

    def _mend(self, database: Path, marker: dict[str, Any], is_live: bool) -> bool:
        """False for an empty file, which MLflow fills."""
        found, known = schema.revision(sqlite_uri(database)), schema.known_revisions()
        if found is None:
            return False
        what = f"the store in {self.root}"
        if found != known[0]:
            advice = f"use MLflow {marker.get('mlflow')}, which last opened it, not {schema.installed()}"
            if found not in known:
                raise InputError(f"{what} was written by a newer MLflow; {advice}")
            if is_live:
                raise InputError(
                    f"{what} needs migrating, but a run is using it; wait for its end, or {advice}"
                )
            schema.migrate(database)
        with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
            relocate(connection, self.root, self.artifacts, is_live, moves_files=database == self.database)
            if not marker or _needs_repair(marker):
                repair_steps(connection)
        return True


def _needs_repair(marker: dict[str, Any]) -> bool:
    """The marker keeps its format, so that reading a store does not close it to the release that made it."""
    return marker.get("format") == 1 and "repaired" not in marker


def scratch_copy(database: Path) -> Path:
    """It lasts as long as the process."""
    folder = tempfile.mkdtemp(prefix="srlab-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy, uri = Path(folder, database.name), f"{database.absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, 60, uri=True)) as original, closing(sqlite3.connect(copy)) as fresh:
        original.backup(fresh)
    return copy
