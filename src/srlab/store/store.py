"""The few things srlab asks of MLflow. Everything in and out is plain data."""

import operator
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import BaseFileLock, Timeout

from srlab.errors import InputError
from srlab.redaction import redact
from srlab.store.client import LocalFiles, RemoteFiles, connect, if_exists, search_tag, where_mlflow_says
from srlab.store.formats import FORMAT, FORMAT_TAG, STAGE, Metric, check_format
from srlab.store.leases import Lease
from srlab.store.location import Location
from srlab.store.provenance import source_tags
from srlab.store.repair import is_laid_out
from srlab.store.uris import is_server, sqlite_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

__all__ = ["FINGERPRINT", "GUEST", "PARENT", "STAGE", "RunInfo", "Store"]

FINGERPRINT, PARENT = "srlab.fingerprint", "mlflow.parentRunId"
GUEST = "srlab.guest"  # on a run that a user opened: the name of the logger that wrote to it
NAME, SHOWN_NAME = "srlab.name", "mlflow.runName"  # the first only where the UI shows a shorter one
DESCRIPTION = "mlflow.note.content"
_PARAM_LENGTH = 6000
_GUIDE = (
    "Open a run for its findings. Rank states by `endpoint_energy`: `energy` is only a last training batch."
)


@dataclass(frozen=True)
class RunInfo:
    id: str
    name: str
    status: str
    started: int
    deleted: bool
    tags: dict[str, str]
    params: dict[str, str]
    metrics: dict[str, float]  # the last value of each
    experiment_id: str = ""
    artifact_uri: str = ""

    @property
    def finished(self) -> bool:
        return self.status == "FINISHED"

    @classmethod
    def of(cls, run: "Run") -> "RunInfo":
        info, data = run.info, run.data
        check_format(data.tags.get(FORMAT_TAG, FORMAT), f"run {info.run_id}")
        return cls(
            id=info.run_id,
            name=data.tags.get(GUEST) or data.tags.get(NAME) or info.run_name,
            status=info.status,
            started=info.start_time,
            deleted=info.lifecycle_stage != "active",
            tags=data.tags,
            params=data.params,
            metrics=data.metrics,
            experiment_id=info.experiment_id,
            artifact_uri=info.artifact_uri,
        )


class Store:
    """`experiment` names the MLflow experiment for new runs, and can be set until one is looked for or made."""

    def __init__(self, location: Location, experiment: str = "srlab") -> None:
        self.location, self.experiment = location, experiment
        self._client, self._embedded = connect(location), location.embedded
        self._outside = location.scripts_in_mlflows_default()
        self._locks: dict[str, BaseFileLock] = {}
        self._leases: dict[str, tuple[str, Lease]] = {}  # by run, with the key that each goes with
        self._seen: dict[str, RunInfo] = {}
        self._get_experiment = cache(partial(if_exists, self._client.get_experiment))

    def acquire(self, key: str, name: str) -> None:
        lock = self._locks[key] = self.location.lock(key)
        try:
            lock.acquire(timeout=0.5)
        except Timeout:
            print(f"Waiting for another process that is running '{name}'.", file=sys.stderr, flush=True)
            lock.acquire()

    def lease(self, key: str, run_id: str, name: str) -> None:
        """On a server, keeps other hosts from writing to the run until `key` is released."""
        if is_server(self.location.mlflow_server) and run_id not in self._leases:
            self._leases[run_id] = key, Lease(self._client, run_id, self.location.place, name)
            self._seen.pop(run_id, None)  # another host may have worked on it meanwhile

    def release(self, key: str) -> None:
        for run_id in [run_id for run_id, (own, _) in self._leases.items() if own == key]:
            self._leases.pop(run_id)[1].release()
        self._locks.pop(key).release()

    def find(self, fingerprint: str) -> RunInfo | None:
        found = self.find_all(FINGERPRINT, fingerprint)
        return found[0] if found else None

    def find_all(self, key: str, value: str) -> list[RunInfo]:
        """This experiment's runs with that tag, oldest first."""
        return self._oldest_first(search_tag(self._client, key, value, self._experiment_id))

    def tagged(self, key: str, value: str) -> list[RunInfo]:
        """Runs that are not deleted, from every MLflow experiment, oldest first."""
        found = search_tag(self._client, key, value)
        self._outside = self.location.scripts_in_mlflows_default()
        if self._outside and (client := self._outside_client):
            found += [run for run in search_tag(client, key, value) if run.info.run_id in self._outside]
        return self._oldest_first(found)

    def info(self, run_id: str) -> RunInfo:
        if run := if_exists(self._client_of(run_id).get_run, run_id):
            return self._see(run)
        return RunInfo(run_id, f"run {run_id}", "DELETED", 0, True, {}, {}, {})  # `mlflow gc` removed it

    def last_seen(self, run_id: str) -> RunInfo:
        """As last read, with the status, params and tags written here since. For a run that nobody else writes to."""
        return self._seen.get(run_id) or self.info(run_id)

    def experiment_name(self, experiment_id: str) -> str | None:
        experiment = self._get_experiment(experiment_id)
        return experiment.name if experiment else None

    def create(self, name: str, tags: dict[str, str]) -> str:
        self.location.require_writable()
        tags = _clean(source_tags()) | {FORMAT_TAG: str(FORMAT)} | tags
        return self._see(self._client.create_run(self._experiment_id, tags=tags, run_name=redact(name))).id

    def set_status(self, run_id: str, status: str) -> None:
        self._before_writing(run_id)
        if status == "RUNNING":
            self._client_of(run_id).update_run(run_id, status)
        else:
            self._client_of(run_id).set_terminated(run_id, status)
        self._seen[run_id] = replace(self.last_seen(run_id), status=status)

    def log(
        self,
        run_id: str,
        metrics: Sequence[Metric] = (),
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        from mlflow import entities

        self._before_writing(run_id)
        params, tags = _clean(params), _clean(tags)
        self._client_of(run_id).log_batch(
            run_id,
            [entities.Metric(key, value, time, operator.index(step)) for key, value, time, step in metrics],
            [entities.Param(*item) for item in params.items()],
            [entities.RunTag(*item) for item in tags.items()],
            synchronous=True,  # asynchronous logging swallows errors
        )
        if seen := self._seen.get(run_id):
            self._seen[run_id] = replace(seen, params=seen.params | params, tags=seen.tags | tags)

    def history(self, run_id: str, key: str) -> dict[int, float]:
        return dict(
            sorted((m.step, m.value) for m in self._client_of(run_id).get_metric_history(run_id, key))
        )

    def metrics(self, run_id: str) -> dict[str, dict[int, float]]:
        """Every metric's history."""
        return {key: self.history(run_id, key) for key in sorted(self.info(run_id).metrics)}

    def write(self, run_id: str, name: str, data: bytes) -> None:
        self._before_writing(run_id)
        self._artifacts_of(run_id).write(name, data)

    def read(self, run_id: str, name: str) -> bytes | None:
        parent, _, leaf = name.rpartition("/")
        return self._artifacts_of(run_id).read(name) if leaf in self.files(run_id, parent) else None

    def remove(self, run_id: str, name: str) -> None:
        self._artifacts_of(run_id).remove(name)

    def files(self, run_id: str, parent: str) -> list[str]:
        return self._artifacts_of(run_id).files(parent)

    def folder_of(self, run_id: str) -> Path | None:
        """Of its files, if that lies in this store. The database may name any place, such as a copy's original."""
        files, embedded = self._artifacts_of(run_id), self._embedded
        if not (
            embedded and isinstance(files, LocalFiles) and files.path.parts[-2:] == (run_id, "artifacts")
        ):
            return None
        is_inside = any(
            files.path.resolve().is_relative_to(home.resolve())
            for home in (embedded.root, embedded.artifacts)
        )
        return files.path if is_inside else None

    def beside(self, run: RunInfo) -> "Store":
        """One whose new runs go into that run's MLflow experiment."""
        name = None if run.id in self._outside else self.experiment_name(run.experiment_id)
        return Store(self.location, name or self.experiment)

    def _before_writing(self, run_id: str) -> None:
        self.location.require_writable()
        if run_id in self._leases:
            self._leases[run_id][1].check()

    def _artifacts_of(self, run_id: str) -> LocalFiles | RemoteFiles:
        if not run_id.isalnum():
            raise InputError(f"the store names a run that cannot exist: {run_id!r}")
        client, run = self._client_of(run_id), self.last_seen(run_id)
        prefix = "srlab" if GUEST in run.tags else ""  # apart from the user's own files
        if self._embedded and client is self._client:
            experiment = run.experiment_id and self._get_experiment(run.experiment_id)
            if not experiment or (
                FORMAT_TAG in experiment.tags and is_laid_out(experiment.artifact_location)
            ):
                # The stored path may be that of a live run, which sees this folder under another.
                inside = self._embedded.root / "artifacts" / run_id
                folder = inside if inside.exists() else self._embedded.artifacts / run_id
                return LocalFiles(folder / "artifacts" / prefix)
        return where_mlflow_says(client, run_id, run.artifact_uri, prefix)

    def _see(self, run: "Run") -> RunInfo:
        info = self._seen[run.info.run_id] = RunInfo.of(run)
        return info

    def _oldest_first(self, runs: list["Run"]) -> list[RunInfo]:
        return sorted(map(self._see, runs), key=lambda run: (run.started, run.id))

    def _client_of(self, run_id: str) -> "MlflowClient":
        return (run_id in self._outside and self._outside_client) or self._client

    @cached_property
    def _outside_client(self) -> "MlflowClient | None":
        try:
            return connect(replace(self.location, mlflow_server=sqlite_uri(self.location.mlflows_default)))
        except InputError as error:
            print(f"Warning: some runs are left out: {error}", file=sys.stderr, flush=True)
            return None

    @cached_property
    def _experiment_id(self) -> str:
        """An experiment that someone else made is used as it is."""
        name, artifacts = self.experiment, self._embedded and self._embedded.artifacts.as_uri()
        with self.location.lock("store"):
            if (experiment := self._client.get_experiment_by_name(name)) is None:
                # The kind makes the UI open on training runs, not on language-model traces.
                tags = {FORMAT_TAG: str(FORMAT), "mlflow.experimentKind": "custom_model_development"}
                tags[DESCRIPTION] = _GUIDE
                try:
                    return self._client.create_experiment(name, artifacts, tags)
                except Exception:  # unless another host was quicker
                    if (experiment := self._client.get_experiment_by_name(name)) is None:
                        raise
        if experiment.lifecycle_stage != "active":
            advice = "set tracking.experiment, or MLflowLog's experiment, to another name"
            raise InputError(f"the MLflow experiment '{name}' was deleted; restore it, or {advice}")
        return experiment.experiment_id


def _clean(values: dict[str, str] | None) -> dict[str, str]:
    return {key: as_stored(value) for key, value in (values or {}).items()}


def as_stored(text: str) -> str:
    return redact(text)[:_PARAM_LENGTH]
