"""Where the store is."""

import os
import socket
import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from filelock import FileLock

from srlab.errors import InputError
from srlab.redaction import redact
from srlab.store.embedded import EmbeddedStore
from srlab.store.formats import STAGE, fingerprint
from srlab.store.schema import require_current
from srlab.store.uris import sqlite_path, sqlite_uri, with_driver

_QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "srlab"


@dataclass(frozen=True)
class Location:
    """`folder` holds whichever of the two stores has no server."""

    folder: Path
    mlflow_server: str | None = field(default=None, repr=False)  # either may hold a password
    optuna_server: str | None = field(default=None, repr=False)

    @classmethod
    def here(cls, optuna_storage: str | None = None) -> "Location":
        optuna_storage = optuna_storage or os.environ.get("SRLAB_OPTUNA_STORAGE")
        return cls(
            Path.cwd() / "mlruns", os.environ.get("MLFLOW_TRACKING_URI") or None, optuna_storage or None
        )

    @property
    def embedded(self) -> EmbeddedStore | None:
        """None on a server. A URI that names an embedded store's database is that store."""
        own = EmbeddedStore(self.folder)
        if not self.mlflow_server:
            return own
        if (path := sqlite_path(self.mlflow_server)) is None:
            return None
        path = (self.folder.parent / path).resolve()
        if path == own.database.resolve():
            return own
        other = EmbeddedStore(path.parent)
        return other if path == other.database and other.marker.exists() else None

    @property
    def mlflows_default(self) -> Path:
        """The database that MLflow itself uses when no URI is set."""
        return self.folder.parent / "mlflow.db"

    def scripts_in_mlflows_default(self) -> set[str]:
        """The ids of the runs that followed a script's own MLflow experiment there."""
        if not self.mlflow_server and self.mlflows_default.is_file():
            uri = f"{self.mlflows_default.absolute().as_uri()}?mode=ro"
            with suppress(sqlite3.Error), closing(sqlite3.connect(uri, 60, uri=True)) as connection:
                query = "SELECT run_uuid FROM tags WHERE key = ? AND value = 'script'"
                return {run_id for (run_id,) in connection.execute(query, (STAGE,))}
        return set()

    @property
    def exists(self) -> bool:
        return not self.embedded or self.embedded.database.exists() or bool(self.scripts_in_mlflows_default())

    def require_existing(self) -> "Location":
        if not self.exists:
            raise InputError(f"there is no store in {self.folder}; run an experiment first")
        return self

    def lock(self, name: str) -> FileLock:
        """The system frees it when its process dies."""
        self.require_writable()
        return FileLock(self._locks() / f"{name}.lock")

    @property
    def place(self) -> str:
        """The same only for processes that see each other's locks."""
        return fingerprint([socket.gethostname(), str(self._locks()), self._locks().stat().st_ino])

    def _locks(self) -> Path:
        server = fingerprint(redact(self.mlflow_server or ""))
        folder = self.embedded.locks if self.embedded else cache_folder() / "locks" / server
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @cached_property
    def is_read_only(self) -> bool:
        return self.embedded is not None and self.embedded.is_read_only()

    def require_writable(self) -> None:
        if self.is_read_only:
            raise InputError(
                f"the store in {self.folder} is read-only; it can be listed, loaded and reported"
            )

    def mlflow_uri(self) -> str:
        """Creates the embedded store if need be, and mends it. Call it before MLflow is imported."""
        for name, value in _QUIET.items():
            os.environ.setdefault(name, value)
        if self.embedded is None:
            uri = with_driver(self.mlflow_server or "")
            require_current(uri)
            return uri
        if self.is_read_only:
            return sqlite_uri(self.embedded.open_copy())
        self.embedded.move_locks_out()
        with self.lock("store"):
            return sqlite_uri(self.embedded.open())
