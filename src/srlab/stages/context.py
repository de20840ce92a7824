"""What an experiment works in: the store, the parent run, and stages that run only once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Generic, TypeVar

from srlab.compute.memory import budget_bytes
from srlab.config.schema import Config
from srlab.rules import Rule
from srlab.stages.launch.jobs import Launcher
from srlab.stages.launch.leader import led
from srlab.stages.launch.progress import progress
from srlab.stages.results import Label, Record, Stage
from srlab.stages.revisions import Identity, claim_revised, revised, revisions_of
from srlab.store.formats import DamagedError
from srlab.store.location import Location
from srlab.store.run import RESULT, Run
from srlab.store.store import Store
from srlab.store.studies import Studies

Item = TypeVar("Item")


@dataclass(frozen=True)
class Done(Generic[Item]):
    run_id: str
    result: Item

    def record(self, role: str, **labels: Label) -> Record:
        return Record(role, self.run_id, labels)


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
    """`launcher` is None inside a job, whose own pieces then run in place.

    `label` is what tells the experiment from its neighbours, and begins the names of its runs.
    """

    config: Config
    location: Location
    parent: str
    launcher: Launcher | None = None
    label: str = ""
    previous: str | None = None  # in a chain, the experiment of the point before
    checking_seconds: float = 0.0  # that passed before it began

    @property
    def store(self) -> Store:
        return open_store(self.location, self.config.tracking.experiment)

    @property
    def studies(self) -> Studies:
        return open_studies(self.location)

    @property
    def budget(self) -> int:
        return budget_of(self.config)

    def map(
        self, function: Callable[..., Item], calls: Sequence[tuple[object, ...]], label: str
    ) -> list[Item]:
        """`function(context, *call)` for each call, in order, here or in workers."""
        if self.launcher is None:
            return [function(self, *call) for call in progress(calls, label)]
        return self.launcher.map(partial(function, replace(self, launcher=None)), calls, label)

    def result(self, stage: Stage[Item], run_id: str) -> Item:
        return stage.read(Run(self.store, run_id).load() or {}, run_id)

    def stage(
        self,
        stage: Stage[Item],
        name: str,
        identity: Identity,
        compute: Callable[[Run], Item],
        *,
        parent: str | None = None,
        rules: Iterable[Rule] = (),
        inner: Iterable[Stage[object]] = (),
    ) -> Done[Item]:
        """The stored result for `identity`, or else that of `compute`, which is then stored.

        `rules` and `inner` are the config's rules and the other stages that `compute` runs.
        """
        revisions = revisions_of([stage, *inner], rules)
        with claim_revised(self.store, stage.name, identity, revisions, name, parent or self.parent) as run:
            if self.store.last_seen(run.id).finished:
                try:
                    return Done(run.id, self.result(stage, run.id))
                except DamagedError:
                    run.warn(f"The result of '{name}' was damaged, and was computed again.")
            with run.working(revised(identity, revisions), about=stage.about):
                run.save(RESULT, asdict(compute(run)))  # type: ignore[call-overload]
            return Done(run.id, self.result(stage, run.id))  # as a later command will see it


def log_once(run: Run, metrics: Mapping[str, object], step: int = 0) -> None:
    """For a stage that starts over after a kill: MLflow would keep both rows."""
    logged = run.store.info(run.id).metrics
    run.log(
        {k: v for k, v in metrics.items() if k not in logged or step not in run.store.history(run.id, k)},
        step,
    )
