"""The files of an embedded store, and whether a run is using them."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout


@dataclass(frozen=True)
class Layout:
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
