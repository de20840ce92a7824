"""From a tracked run to the training run and the checkpoint that it stands for. Only reads the store."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from srlab.config.schema import Config
from srlab.errors import InputError, RunError
from srlab.experiments.page.tracked import Tracked, condition
from srlab.experiments.page.trainings import TrainingRun, trainings
from srlab.stages.results import SEARCH, TRAIN
from srlab.stages.saved import Saved
from srlab.store.store import PARENT, STAGE, RunInfo, Store


@dataclass(frozen=True)
class SourceRun:
    """A training run, as far as it belongs to one experiment: another may have taken it past `end`."""

    store: Store
    run_id: str
    name: str
    status: str
    end: int | None = None

    @cached_property
    def saved(self) -> Saved:
        return Saved(self.store, self.run_id)

    def last_good_step(self) -> int:
        steps = [step for step in self.saved.steps if self.end is None or step <= self.end]
        if self.status == "diverged":  # only a step that succeeded from it shows a state to be sound
            succeeded = self.store.history(self.run_id, "energy")
            steps = [step for step in steps if step in succeeded or step == 0]
        for step in reversed(steps):
            checkpoint = self.saved.sound(step)
            if checkpoint and np.isfinite(checkpoint.coordinates).all():
                return step
        raise InputError(f"'{self.name}' has no saved state: it has no sound checkpoint")

    def shortfall(self, step: int) -> str | None:
        """Why `step`, its last good one, is not where it was meant to end."""
        if self.status == "diverged":
            return f"'{self.name}' diverged"
        if step == self.end:
            return None
        if self.status != "finished":
            return f"'{self.name}' is unfinished"
        if step != (self.end or self.saved.steps[-1]):
            return f"the last checkpoint of '{self.name}' is damaged or missing"
        return None


def sources(tracked: Tracked) -> list[SourceRun]:
    """Its training runs. A finished search stands for its best trial, and a script has none."""
    store, stage = tracked.store, tracked.info.tags[STAGE]
    if stage == "script":
        return []
    if stage == TRAIN.name:
        return [_whole(store, tracked.info)]
    if tracked.kind == "sweep":
        found = [_named(source, member.info.name) for member in tracked.members for source in sources(member)]
    elif tracked.is_complete:
        found = [_recorded(run) for run in trainings(tracked) if run.record.run_id != tracked.info.id]
    else:
        found = _so_far(tracked)
    distinct = {(source.run_id, source.end): source for source in found}
    return [source for source in distinct.values() if not store.info(source.run_id).deleted]


def only(tracked: Tracked, found: list[SourceRun]) -> SourceRun:
    name = tracked.info.name
    if not found:
        cause = "a script's run holds only metrics" if tracked.info.tags[STAGE] == "script" else None
        raise InputError(f"'{name}' has no saved state: {cause or 'it has no training run'}")
    if len(found) > 1:
        lines = "".join(f"\n  {source.run_id}  {source.name}" for source in found)
        raise InputError(f"'{name}' has {len(found)} training runs; pick one by its id:{lines}")
    return found[0]


def same_trajectory(one: Config, other: Config) -> bool:
    """Whether one training run serves both, as far as configs can tell."""

    def essence(config: Config) -> tuple[object, ...]:
        steps = config.train.steps if config.train.follows_length else 1
        train = replace(config.train, steps=steps, checkpoint_every=1)
        sections = (config.system, config.model, config.sampling, config.update, train)
        return (config.seed, config.compute.precision, *sections)

    return essence(one) == essence(other)


def _whole(store: Store, info: RunInfo) -> SourceRun:
    return SourceRun(store, info.id, info.name, condition(info))


def _named(source: SourceRun, member: str) -> SourceRun:
    return source if source.name.startswith(member) else replace(source, name=f"{member}: {source.name}")


def _recorded(run: TrainingRun) -> SourceRun:
    end = run.record.steps or int(run.settings.get("train.steps", 0)) or None
    return SourceRun(run.tracked.store, run.record.run_id, run.name, run.status, end)


def _so_far(tracked: Tracked) -> list[SourceRun]:
    """An experiment that never wrote its manifest. Its own run may be the child of an earlier one."""
    store, children = tracked.store, list(tracked.runs.values())
    for search in [child for child in children if child.tags.get(STAGE) == SEARCH.name]:
        children += store.tagged(PARENT, search.id)
    found = {c.id: _whole(store, c) for c in children if c.tags.get(STAGE) == TRAIN.name}
    if tracked.is_climbing:
        return [replace(source, status="unfinished") for source in found.values()]
    if not tracked.stored_config:
        return list(found.values())
    config = tracked.config
    candidates = [store.info(run_id) for run_id in found] + store.tagged(STAGE, TRAIN.name)[::-1]
    if own := next((info for info in candidates if _trains(store, info, config)), None):
        # It may also have diverged in the evaluation that follows its last step.
        status = "diverged" if condition(tracked.info) == "diverged" and not found.keys() - {own.id} else None
        end = None if config.train.minutes else config.train.steps
        found[own.id] = SourceRun(store, own.id, tracked.info.name, status or condition(own), end)
    return list(found.values())


def _trains(store: Store, info: RunInfo, config: Config) -> bool:
    quick = {"seed": config.seed, "train.learning_rate": config.train.learning_rate}
    if any(info.params.get(key) != str(value) for key, value in quick.items()):
        return False
    saved = Saved(store, info.id)
    try:
        return not {"origin", "observer", "engine"} & set(saved.identity) and same_trajectory(
            saved.config, config
        )
    except RunError:
        return False
