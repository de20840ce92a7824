"""A tracked run's config, metrics and revisions. None of them needs JAX or a factory."""

from contextlib import suppress

import pandas as pd
from omegaconf import DictConfig

from srlab.config.coercion import dump
from srlab.config.nodes import frozen
from srlab.config.text import Data, Section
from srlab.errors import RunError
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.sources import Source, same_trajectory
from srlab.rules import AutoSR, Rule
from srlab.stages.results import TRAIN
from srlab.stages.revisions import Revisions, recorded, revisions_of
from srlab.stages.saved import SECTIONS, Saved
from srlab.store.store import STAGE, Store

_WORDS: dict[str, Data] = {"True": True, "False": False, "true": True, "false": False}


class _Config(DictConfig):
    """`config.update` is the section. A mapping's method of that name has no use on a read-only one."""

    @property
    def update(self) -> object:  # type: ignore[override]
        return self.__getattr__("update")


def config_of(tracked: Tracked, found: list[Source]) -> DictConfig:
    return _Config(frozen(_settings(tracked, found)), flags={"readonly": True})


def _settings(tracked: Tracked, found: list[Source]) -> Section:
    """An experiment's own config, but a search's has the settings of the trial that it stands for."""
    whole = dump(tracked.config) if tracked.stored_config else {}
    whole |= {"jobs": tracked.stored_config["jobs"]} if "jobs" in tracked.stored_config else {}
    with suppress(RunError):  # without a checkpoint, a training run's params are all there is
        if len(found) == 1 and not (whole and same_trajectory(tracked.config, found[0].saved.config)):
            own = _own_config(found[0])
            own |= {key: whole.get(key, {}) | own[key] for key in ("train", "compute")}
            return {"name": tracked.info.name} | whole | own
    return whole or {key: _typed(text) for key, text in sorted(tracked.info.params.items())}


def _own_config(source: Source) -> dict[str, Section]:
    """Only the keys that its trajectory depends on: a training run does not record the others."""
    config = dump(source.saved.config)
    own = {key: config[key] for key in ("seed", *SECTIONS)}
    del own["train"]["checkpoint_every"]
    if source.end and not source.saved.config.train.minutes:
        own["train"]["steps"] = source.end
    return own | {"compute": {"precision": config["compute"]["precision"]}}


def _typed(text: str) -> Data:
    """MLflow keeps params as text. What Python would print just so is a number again."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text:
                return kind(text)
    return _WORDS.get(text, text)


def metrics_of(tracked: Tracked, found: list[Source], step: int | None) -> pd.DataFrame:
    """A run that was extended later is cut to this experiment's length, or to a later `step`."""
    if not found:
        is_script = tracked.info.tags[STAGE] == "script"
        return _frame(tracked.store, tracked.info.id) if is_script else _by_step({})
    frames = {}
    for source in sorted(found, key=lambda source: source.end or 0):  # of two cuts of a run, the longer
        frame = _frame(source.store, source.run_id)
        frames[source.run_id] = frame[frame.index < max(source.end, step or 0)] if source.end else frame
    return frames[found[0].run_id] if len(found) == 1 else pd.concat(frames, names=["run"]).sort_index()


def _frame(store: Store, run_id: str) -> pd.DataFrame:
    return _by_step(store.metrics(run_id))


def _by_step(metrics: dict[str, dict[int, float]]) -> pd.DataFrame:
    return pd.DataFrame(metrics, dtype=float).sort_index().rename_axis("step")


def revisions(saved: Saved) -> tuple[Revisions, Revisions]:
    """Those that made the run, and today's. Those of a rule's factory are not known today."""
    rule = saved.config.update
    now = revisions_of([TRAIN], [rule] if isinstance(rule, Rule) else [])
    then = dict.fromkeys(now, 1) | recorded(saved.info)
    if type(rule) is AutoSR and saved.checkpoints.began_without(["gains"]):
        then["AutoSR"] = 0  # it has the fingerprint of revision 1
    return then, now
