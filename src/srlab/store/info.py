"""A run as plain data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from srlab.store.formats import FORMAT, FORMAT_TAG, check_format

if TYPE_CHECKING:
    from mlflow.entities import Run

GUEST = "srlab.guest"  # on a run that a user opened: the name of the logger that wrote to it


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

    @classmethod
    def of(cls, run: "Run") -> "RunInfo":
        info, data = run.info, run.data
        check_format(data.tags.get(FORMAT_TAG, FORMAT), f"run {info.run_id}")
        return cls(
            id=info.run_id,
            name=data.tags.get(GUEST, info.run_name),
            status=info.status,
            started=info.start_time,
            deleted=info.lifecycle_stage != "active",
            tags=data.tags,
            params=data.params,
            metrics=data.metrics,
            experiment_id=info.experiment_id,
        )
