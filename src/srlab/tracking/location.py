"""Where the store is, and the care its embedded SQLite files need."""

import os
import sqlite3
import subprocess
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from srlab.errors import InputError
from srlab.tracking.formats import check_format, decode_json, encode_json, fingerprint, write_atomically

FORMAT_TAG = "srlab.format"


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "srlab"


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + quote(path.as_posix(), safe="/:" + "".join(c for c in str(path) if c not in "%?"))


def _upgrade(database: Path) -> None:
    """Another MLflow may want another schema. It migrates a copy, so a kill loses nothing."""
    copy = database.with_name(f".{database.name}.upgrade")
    copy.unlink(missing_ok=True)
    with closing(sqlite3.connect(database)) as old, closing(sqlite3.connect(copy)) as new:
        old.backup(new)
    command = [sys.executable, "-m", "mlflow", "db", "upgrade", _sqlite_uri(copy)]
    if subprocess.run(command, capture_output=True).returncode:
        raise InputError(f"{database} cannot be migrated; it was probably written by a newer MLflow")
    copy.replace(database)


def quieten_mlflow() -> None:
    """Before MLflow is imported. A user's own setting wins."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")


@dataclass(frozen=True)
class Location:
    """`folder` holds whichever of the two stores has no server."""

    folder: Path
    mlflow_server: str | None = None
    optuna_server: str | None = None

    @classmethod
    def here(cls, optuna_storage: str | None = None) -> "Location":
        optuna_storage = optuna_storage or os.environ.get("SRLAB_OPTUNA_STORAGE")
        return cls(
            Path.cwd() / "mlruns", os.environ.get("MLFLOW_TRACKING_URI") or None, optuna_storage or None
        )

    @property
    def exists(self) -> bool:
        return self.database is None or self.database.exists()

    @property
    def artifacts(self) -> Path | None:
        return None if self.mlflow_server else self.folder / "artifacts"

    @property
    def database(self) -> Path | None:
        return None if self.mlflow_server else self.folder / "mlflow.db"

    def require_existing(self) -> "Location":
        if not self.exists:
            raise InputError(f"there is no store in {self.folder}; run an experiment first")
        return self

    def lock(self, name: str) -> FileLock:
        """The system frees it when its process dies."""
        shared = cache_folder() / "locks" / fingerprint(self.mlflow_server)
        folder = shared if self.mlflow_server else self.folder / "locks"
        folder.mkdir(parents=True, exist_ok=True)
        return FileLock(folder / f"{name}.lock")

    def mlflow_uri(self) -> str:
        """Creates the embedded store if need be, and mends it if it was moved."""
        quieten_mlflow()
        if self.mlflow_server:
            return self.mlflow_server
        from mlflow import MlflowClient

        with self.lock("store"):
            marker, installed = self.folder / "store.json", metadata.version("mlflow")
            stored = (
                decode_json(marker.read_bytes(), f"the store in {self.folder}") if marker.exists() else {}
            )
            database = self._database("mlflow.db", lambda uri: MlflowClient(uri).search_experiments())
            if stored.get("mlflow") != installed:
                if stored:
                    _upgrade(database)
                write_atomically(marker, encode_json({"mlflow": installed}))
            self._relocate(database)
        return _sqlite_uri(database)

    def optuna_uri(self) -> str:
        if self.optuna_server:
            return self.optuna_server
        from optuna.storages import RDBStorage

        with self.lock("store"):
            return _sqlite_uri(self._database("optuna.db", lambda uri: RDBStorage(uri).engine.dispose()))

    def _database(self, name: str, create: Callable[[str], object]) -> Path:
        """Neither library can create its tables safely in place, so they are made aside and renamed."""
        path = self.folder / name
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            for leftover in self.folder.glob(f".{name}.*"):
                leftover.unlink()
            partial = self.folder / f".{name}.{os.urandom(4).hex()}"
            create(_sqlite_uri(partial))
            partial.replace(path)
        return path

    def _relocate(self, database: Path) -> None:
        """MLflow stores absolute artifact locations."""
        assert self.artifacts is not None
        here = self.artifacts.as_uri()
        with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
            ours = connection.execute(
                "SELECT experiment_id, artifact_location, value FROM experiments "
                "JOIN experiment_tags USING (experiment_id) WHERE key = ?",
                (FORMAT_TAG,),
            ).fetchall()
            for experiment, stored, version in ours:
                check_format(version, f"the store in {self.folder}")
                if stored != here:
                    where = "WHERE experiment_id = ?"
                    connection.execute(
                        f"UPDATE experiments SET artifact_location = ? {where}", (here, experiment)
                    )
                    connection.execute(
                        f"UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' {where}",
                        (here, experiment),
                    )
