"""`train.init`, from the name that a user gives to `<training run's id>@<step>`, which never changes its meaning."""

from dataclasses import replace

from srlab.config.coercion import build, dump
from srlab.config.schema import Config
from srlab.config.text import Data
from srlab.errors import InputError, RunError, SettingError
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.sources import only, same_trajectory, sources
from srlab.stages.context import open_store
from srlab.store.location import Location
from srlab.store.lookup import RunIndex
from srlab.store.store import Store


def pinned(config: Config) -> Config:
    """Every `train.init` in it, in an arena or a search space too. Stores nothing."""

    def walk(value: Data, path: str) -> Data:
        if isinstance(value, dict):
            return {key: walk(item, f"{path}.{key}") for key, item in value.items()}
        if isinstance(value, list):
            return [walk(item, path) for item in value]
        if value is None or not path.endswith(".train.init") or ".args." in path:
            return value
        try:
            return _pin(config, str(value))
        except (InputError, RunError) as error:
            raise SettingError(path[1:], str(error)) from None

    data = dump(config)
    changed = walk(data, "")
    return config if changed == data else replace(build(type(config), changed), links=config.links)


def store_of(config: Config) -> Store:
    location = Location.here(config.tracking.optuna_storage).require_existing()
    return open_store(location, config.tracking.experiment)


def _pin(config: Config, word: str) -> str:
    index, usable = RunIndex(store_of(config)), []
    name, step = index.split(word)
    if config.name == name or config.name.startswith(f"{name} "):  # or a member of a sweep of that name
        namesakes = [Tracked(index.store, run) for run in index.named(name)]
        if earlier := _as_before(namesakes, config, step):
            return earlier
        usable = list(filter(sources, namesakes))
    tracked = usable[-1] if usable else Tracked(index.store, index.find(name))
    source = only(tracked, sources(tracked))
    if step is None:
        step = source.last_good_step()
        if cause := source.shortfall(step):  # its last step may yet move, and this run could not resume
            raise InputError(f"{cause}; to start from its last good checkpoint, write {source.run_id}@{step}")
    source.saved.require_step(step)
    return f"{source.run_id}@{step}"


def _as_before(namesakes: list[Tracked], config: Config, step: int | None) -> str | None:
    """A run that names itself takes over the name. The same command must resume it, not start from it."""
    theirs = {source.run_id for each in namesakes for source in sources(each)}
    for each in reversed(namesakes):
        is_sweep = each.kind == "sweep"
        members = each.members if is_sweep else [each]
        started = [m.config for m in members if m.stored_config.get("train", {}).get("init")]
        for before in started:
            run_id, _, at = (before.train.init or "").partition("@")
            now = replace(config, train=replace(config.train, init=before.train.init))
            is_same = is_sweep or same_trajectory(before, now)
            if is_same and run_id in theirs and step in (None, int(at)):
                return before.train.init
        if not started and sources(each):  # the name has since been given to a run from scratch
            break
    return None
