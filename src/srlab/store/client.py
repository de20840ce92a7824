"""MLflow's client: its pages, its missing things, a run's files, and a server's password kept out of its errors."""

import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, TypeVar

from srlab.errors import InputError, RunError
from srlab.redaction import conceal, redact, remember
from srlab.store.formats import write_atomically
from srlab.store.location import Location

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

Found = TypeVar("Found")
_EXPERIMENTS_AT_ONCE = 100


def connect(location: Location) -> "MlflowClient":
    def client() -> "MlflowClient":
        uri = location.mlflow_uri()
        from mlflow import MlflowClient  # only now is its telemetry off

        return MlflowClient(uri)

    if (server := location.mlflow_server) is None or redact(server) == server:
        return client()
    remember(server)
    return _Discreet(_discreetly(client))


def if_exists(get: Callable[[str], Found], identifier: str) -> Found | None:
    try:
        return get(identifier)
    except Exception as error:
        if getattr(error, "error_code", None) != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def search_tag(client: "MlflowClient", key: str, value: str, experiment: str | None = None) -> list["Run"]:
    """In one experiment, or in all."""
    assert value.replace("_", "").isalnum(), "users' text never goes into a filter"
    ids = [experiment] if experiment else [each.experiment_id for each in _pages(client.search_experiments)]
    runs = []
    for first in range(0, len(ids), _EXPERIMENTS_AT_ONCE):
        some = ids[first : first + _EXPERIMENTS_AT_ONCE]
        runs += _pages(partial(client.search_runs, some, f"tags.`{key}` = '{value}'"))
    return runs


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


def _pages(search: Callable[..., Any]) -> list[Any]:
    found = list(page := search())
    while page.token:
        page = search(page_token=page.token)
        found += page
    return found


class _Discreet:
    def __init__(self, client: object) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._client, name)
        return partial(_discreetly, member) if callable(member) else member


def _discreetly(function: Callable[..., Any], /, *args: object, **kwargs: object) -> Any:
    try:
        return function(*args, **kwargs)
    except Exception as error:
        messages = "".join(traceback.format_exception(error, limit=0))
        if conceal(messages) == messages:
            raise
        quiet = (InputError if isinstance(error, InputError) else RunError)(conceal(str(error)))
        vars(quiet)["error_code"] = getattr(error, "error_code", None)
    raise quiet  # out here, or it would keep the first error as its context
