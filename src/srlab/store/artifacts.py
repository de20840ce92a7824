"""One run's files, in a folder or behind MLflow's client."""

import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from srlab.store.formats import write_atomically

if TYPE_CHECKING:
    from mlflow import MlflowClient


@dataclass(frozen=True)
class LocalFiles:
    path: Path

    def write(self, name: str, data: bytes) -> None:
        write_atomically(self.path / name, data)

    def read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def files(self, parent: str) -> list[str]:
        return [path.name for path in (self.path / parent).glob("*")]


@dataclass(frozen=True)
class RemoteFiles:
    client: "MlflowClient"
    run_id: str
    prefix: str

    def write(self, name: str, data: bytes) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, PurePosixPath(name).name)
            path.write_bytes(data)
            self.client.log_artifact(self.run_id, str(path), self._path(name.rpartition("/")[0]))

    def read(self, name: str) -> bytes:
        with tempfile.TemporaryDirectory() as scratch:
            return Path(self.client.download_artifacts(self.run_id, self._path(name), scratch)).read_bytes()

    def remove(self, name: str) -> None:
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        with suppress(Exception):  # not every store lets its users delete, and a spare file does no harm
            uri = self.client.get_run(self.run_id).info.artifact_uri
            get_artifact_repository(uri, self.client.tracking_uri).delete_artifacts(self._path(name))

    def files(self, parent: str) -> list[str]:
        found = self.client.list_artifacts(self.run_id, self._path(parent))
        return [PurePosixPath(item.path).name for item in found]

    def _path(self, name: str) -> str | None:
        return "/".join(filter(None, (self.prefix, name))) or None


def where_mlflow_says(client: "MlflowClient", run_id: str, uri: str, prefix: str) -> LocalFiles | RemoteFiles:
    from mlflow.utils.file_utils import local_file_uri_to_path

    if uri.startswith("file:") or Path(uri).is_absolute():
        return LocalFiles(Path(local_file_uri_to_path(uri), prefix))  # MLflow's own copying is not atomic
    return RemoteFiles(client, run_id, prefix)
