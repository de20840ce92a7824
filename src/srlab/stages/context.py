"""What a runner works in: the store, the parent run, and stages that run only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

from srlab.config.schema import Config
from srlab.launch.jobs import Launcher
from srlab.launch.leader import led
from srlab.memory import budget_bytes
from srlab.tracking.formats import DamagedError
from srlab.tracking.location import Location
from srlab.tracking.run import RESULT, Run, claim
from srlab.tracking.store import Store
from srlab.tracking.studies import Studies

Item = TypeVar("Item")
Record = dict[str, Any]  # a line of the parent's manifest: a run's id, its role, and labels


class Done(NamedTuple):
    run_id: str
    result: dict[str, Any]

    def record(self, role: str, **labels: Any) -> Record:
        return {"role": role, "run_id": self.run_id, **labels}


@cache
def open_store(location: Location, experiment: str) -> Store:
    return led(lambda: Store(location, experiment))


@cache
def open_studies(location: Location) -> Studies:
    return led(lambda: Studies(location))


def budget_of(config: Config) -> int:
    """Local workers share the default budget. One that a user gives is per worker."""
    shared = config.compute.memory_gib is None and config.jobs.executor == "local"
    return budget_bytes(config.compute.memory_gib) // (config.jobs.workers if shared else 1)


def launcher_of(config: Config, location: Location) -> Launcher:
    return Launcher(config.jobs, config.compute, location.folder.parent / ".srlab-jobs")


@dataclass(frozen=True)
class Context:
    config: Config
    location: Location
    parent: str

    @property
    def store(self) -> Store:
        return open_store(self.location, self.config.tracking.experiment)

    @property
    def studies(self) -> Studies:
        return open_studies(self.location)

    @property
    def budget(self) -> int:
        return budget_of(self.config)

    @property
    def launcher(self) -> Launcher:
        return launcher_of(self.config, self.location)

    def map(self, function: Callable[..., Item], calls: Sequence[tuple], label: str) -> list[Item]:
        """`function(context, *call)` for each call, in order, here or in workers."""
        return self.launcher.map(partial(function, self), calls, label)

    def stage(
        self,
        stage: str,
        name: str,
        identity: dict[str, Any],
        compute: Callable[[Run], dict[str, Any]],
        parent: str | None = None,
    ) -> Done:
        """The stored result for `identity`, or else that of `compute`, which is then stored."""
        with claim(self.store, stage, identity, name, parent or self.parent) as run:
            try:
                result = run.load() if self.store.info(run.id).finished else None
            except DamagedError:
                run.warn(f"The result of '{name}' was damaged, and was computed again.")
                result = None
            if result is None:
                with run.working(identity):
                    run.save(RESULT, compute(run))
                result = run.load() or {}
            return Done(run.id, result)


def log_once(run: Run, metrics: dict[str, Any], step: int = 0) -> None:
    """For a stage that starts over after a kill: MLflow would keep both rows."""
    logged = run.store.info(run.id).metrics
    run.log(
        {k: v for k, v in metrics.items() if k not in logged or step not in run.store.history(run.id, k)},
        step,
    )
