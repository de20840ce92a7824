"""The experiments, found by their folders, and the config that has their sections."""

from collections.abc import Mapping, Sequence
from dataclasses import make_dataclass, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Literal

from srlab.config import loading
from srlab.config.checks import check_training
from srlab.config.schema import Config
from srlab.config.stored import restored
from srlab.config.varbench import section_of
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.stages.results import OBSERVE, OVERLAP


def part(experiment: str, name: Literal["settings", "run", "report"]) -> ModuleType:
    return import_module(f"{__package__}.{experiment}.{name}")


EXPERIMENTS: dict[str, Experiment] = {
    path.parent.name: part(path.parent.name, "settings").EXPERIMENT
    for path in sorted(Path(__file__).parent.glob("*/settings.py"))
}


def _check(config: Config) -> None:
    experiment = EXPERIMENTS[config.experiment]
    cause = "is for `srlab solve`; to train by the clock, set train.minutes"
    require(experiment.chooses or config.minutes is None, "minutes", cause)
    for training in experiment.trainings(config):
        cause = f"the experiment '{config.experiment}' counts in steps; only 'train' takes minutes"
        require(experiment.follows_clock or not training.train.minutes, "train.minutes", cause)
        check_training(training)
    asked = {
        "target": config.target.is_excited,
        "gaps": config.gaps,
        "evaluation.observables": config.evaluation.observables,
    }
    for key in (key for key, value in asked.items() if value):
        stage = OBSERVE if "." in key else OVERLAP
        cause = f"the experiment '{config.experiment}' has no {'observables' if '.' in key else 'excited states'}; use 'train'"
        require(stage in experiment.stages, key, cause)
    experiment.check(config)
    Config.check(config)


# Every config has every section, as one experiment's file may extend another's.
Schema: type[Config] = make_dataclass(
    "Schema",
    [
        ("experiment", Literal[tuple(EXPERIMENTS)], "train"),
        *((key, kind, kind()) for e in EXPERIMENTS.values() for key, kind in e.sections.items()),
    ],
    bases=(Config,),
    namespace={"check": _check},
    frozen=True,
    kw_only=True,
)
Schema.__module__ = __name__  # where workers find it


def load(source: str, overrides: Sequence[str] = ()) -> Config:
    """A preset or a file. Raises `InputError` with the file and line, the key and the cause."""
    return loading.load(Schema, source, overrides)


def load_question(system: str, overrides: Sequence[str]) -> Config:
    """For `srlab solve`: one of VarBench's names, or a config of which it keeps all that it does not choose."""
    chosen = EXPERIMENTS["solve"].chooses
    for key in (override.partition("=")[0].strip() for override in overrides):
        cause = "solve chooses this; to change it, run the config that solve writes"
        require(key.partition(".")[0] not in (*chosen, "experiment"), key, cause)
    if "/" in system and not (Path(system).suffix.lower() in (".yaml", ".yml") or Path(system).exists()):
        section_of(system, "SYSTEM")
        system, overrides = "solve", [f"system.problem={system}", *overrides]
    config = loading.load(Schema, system, ["experiment=solve", *overrides], "solve")
    return replace(config, **{key: getattr(Config, key) for key in chosen})


def restore(stored: Mapping[str, object]) -> Config:
    """The config of a tracked run. Nothing that it names is imported, and where it ran no longer matters."""
    return restored(Schema, {key: value for key, value in stored.items() if key != "jobs"})
