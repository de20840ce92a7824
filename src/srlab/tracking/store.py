"""The few things srlab asks of MLflow. Everything in and out is plain data."""

import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import Timeout

from srlab.errors import InputError, redact
from srlab.tracking.bulk import Metric, insert_metrics
from srlab.tracking.formats import FORMAT, check_format, write_atomically
from srlab.tracking.location import FORMAT_TAG, Location

STAGE, FINGERPRINT, PARENT = "srlab.stage", "srlab.fingerprint", "mlflow.parentRunId"
_PARAM_LENGTH = 6000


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

    @property
    def finished(self) -> bool:
        return self.status == "FINISHED"


class Store:
    def __init__(self, location: Location, experiment: str = "srlab") -> None:
        self.location, self._experiment_name = location, experiment
        uri = location.mlflow_uri()
        from mlflow import MlflowClient  # only now is its telemetry off

        self._client = MlflowClient(uri)
        self._locks: dict[str, Any] = {}
        self._experiment: str | None = None

    def acquire(self, key: str, name: str) -> None:
        lock = self._locks[key] = self.location.lock(key)
        try:
            lock.acquire(timeout=0.5)
        except Timeout:
            print(f"Waiting for another process that is running '{name}'.", file=sys.stderr, flush=True)
            lock.acquire()

    def release(self, key: str) -> None:
        self._locks.pop(key).release()

    def find(self, fingerprint: str) -> RunInfo | None:
        found = self._search([self._experiment_id()], FINGERPRINT, fingerprint)
        return found[0] if found else None

    def tagged(self, key: str, value: str) -> list[RunInfo]:
        """Runs that are not deleted, from every MLflow experiment of srlab's, oldest first."""
        ours = _pages(self._client.search_experiments, filter_string=f"tags.`{FORMAT_TAG}` LIKE '%'")
        return self._search([experiment.experiment_id for experiment in ours], key, value)

    def info(self, run_id: str) -> RunInfo:
        try:
            return _info(self._client.get_run(run_id))
        except Exception as error:
            if getattr(error, "error_code", None) != "RESOURCE_DOES_NOT_EXIST":
                raise
            return RunInfo(run_id, f"run {run_id}", "DELETED", 0, True, {}, {}, {})  # `mlflow gc` removed it

    def create(self, name: str, tags: dict[str, str]) -> str:
        tags = {FORMAT_TAG: str(FORMAT), **tags}
        return self._client.create_run(self._experiment_id(), tags=tags, run_name=name).info.run_id

    def set_status(self, run_id: str, status: str) -> None:
        if status == "RUNNING":
            self._client.update_run(run_id, status)
        else:
            self._client.set_terminated(run_id, status)

    def log(
        self,
        run_id: str,
        metrics: Sequence[Metric] = (),
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        from mlflow import entities

        database = self.location.database
        if database and not (params or tags) and insert_metrics(database, run_id, metrics):
            return

        def clean(values: dict[str, str] | None) -> list[tuple[str, str]]:
            return [(key, redact(value)[:_PARAM_LENGTH]) for key, value in (values or {}).items()]

        self._client.log_batch(
            run_id,
            [entities.Metric(*metric) for metric in metrics],
            [entities.Param(*item) for item in clean(params)],
            [entities.RunTag(*item) for item in clean(tags)],
            synchronous=True,  # asynchronous logging swallows errors
        )

    def history(self, run_id: str, key: str) -> dict[int, float]:
        return dict(sorted((m.step, m.value) for m in self._client.get_metric_history(run_id, key)))

    def metrics(self, run_id: str) -> dict[str, dict[int, float]]:
        """Every metric's history."""
        return {key: self.history(run_id, key) for key in sorted(self.info(run_id).metrics)}

    def write(self, run_id: str, name: str, data: bytes) -> None:
        if folder := self._folder(run_id):
            write_atomically(folder / name, data)
            return
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, PurePosixPath(name).name)
            path.write_bytes(data)
            self._client.log_artifact(run_id, str(path), name.rpartition("/")[0] or None)

    def read(self, run_id: str, name: str) -> bytes | None:
        parent, _, leaf = name.rpartition("/")
        if leaf not in self.files(run_id, parent):
            return None
        if folder := self._folder(run_id):
            return (folder / name).read_bytes()
        with tempfile.TemporaryDirectory() as scratch:
            return Path(self._client.download_artifacts(run_id, name, scratch)).read_bytes()

    def files(self, run_id: str, parent: str) -> list[str]:
        if folder := self._folder(run_id):
            return [path.name for path in (folder / parent).glob("*")]
        return [PurePosixPath(item.path).name for item in self._client.list_artifacts(run_id, parent or None)]

    def _folder(self, run_id: str) -> Path | None:
        if not run_id.isalnum():
            raise InputError(f"the store names a run that cannot exist: {run_id!r}")
        return self.location.artifacts and self.location.artifacts / run_id / "artifacts"

    def _search(self, experiments: list[str], key: str, value: str) -> list[RunInfo]:
        assert value.replace("_", "").isalnum(), "users' text never goes into a filter"
        if not experiments:
            return []
        runs = _pages(
            self._client.search_runs, experiment_ids=experiments, filter_string=f"tags.`{key}` = '{value}'"
        )
        return sorted(map(_info, runs), key=lambda run: (run.started, run.id))

    def _experiment_id(self) -> str:
        if self._experiment is None:
            name, artifacts = self._experiment_name, self.location.artifacts
            with self.location.lock("store"):
                if self._client.get_experiment_by_name(name) is None:
                    # The kind makes the UI open on training runs, not on language-model traces.
                    tags = {FORMAT_TAG: str(FORMAT), "mlflow.experimentKind": "custom_model_development"}
                    self._client.create_experiment(name, artifacts and artifacts.as_uri(), tags)
            experiment = self._client.get_experiment_by_name(name)
            advice = "set tracking.experiment to another name"
            if experiment.lifecycle_stage != "active":
                raise InputError(f"the MLflow experiment '{name}' was deleted; restore it, or {advice}")
            if FORMAT_TAG not in experiment.tags:
                if artifacts:
                    raise InputError(f"the MLflow experiment '{name}' was not made by srlab; {advice}")
                self._client.set_experiment_tag(experiment.experiment_id, FORMAT_TAG, str(FORMAT))
            self._experiment = experiment.experiment_id
        return self._experiment


def _pages(search: Any, **arguments: Any) -> list[Any]:
    page = search(**arguments)
    found = list(page)
    while page.token:
        page = search(**arguments, page_token=page.token)
        found += page
    return found


def _info(run: Any) -> RunInfo:
    info, data = run.info, run.data
    check_format(data.tags.get(FORMAT_TAG, FORMAT), f"run {info.run_id}")
    deleted = info.lifecycle_stage != "active"
    return RunInfo(
        info.run_id,
        info.run_name,
        info.status,
        info.start_time,
        deleted,
        data.tags,
        data.params,
        data.metrics,
        info.experiment_id,
    )
