"""From a point of `search.space` to the config of its trial."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product

from srlab.config.factory import Factory
from srlab.config.keys import ABSENT, moved_by, value_at, with_values
from srlab.config.schema import Config
from srlab.config.stages import Span
from srlab.config.text import Section
from srlab.errors import SettingError, require

_AFFECT_A_TRIAL = ("seed", "system", "model", "sampling", "update", "train", "target", "evaluation")
_CHOICES = ("system", "model", "update")
_MAX_TRIED = 64  # corners of the space, for each value that is checked


def at_point(config: Config, point: Mapping[str, object]) -> Config:
    """Where the point picks a rule, model or system, the keys that this one lacks are left out."""
    picks = {key: value for key, value in point.items() if _picks(key)}
    searched = {key.partition(".")[0] for key in picks}
    config = replace(config, search=replace(config.search, space=None))
    chosen = with_values(config, picks, check=False)
    rest = {
        key: value
        for key, value in point.items()
        if key not in picks and (key.partition(".")[0] not in searched or has_key(chosen, key))
    }
    return with_values(chosen, rest)


def has_key(config: Config, key: str) -> bool:
    if value_at(config, key) is not ABSENT:
        return True
    return ".args." in key and has_key(config, key.partition(".")[0] + ".factory")


def variants(config: Config) -> list[Config]:
    """For each choice and each end of a range, one trial's config that has it."""
    corners = _corners(config)
    return [_variant(config, corners | {key: [value]}, key) for key in corners for value in corners[key]]


def check_space(config: Config) -> None:
    keys = config.search.dimensions()
    for key in keys:
        affects = key.partition(".")[0] in _AFFECT_A_TRIAL or key == "compute.precision"
        cause = f"does not affect a trial; search keys of {', '.join(_AFFECT_A_TRIAL)}"
        require(affects, f"search.space.{key}", cause)
    configs = variants(config)
    for key in keys:
        known = any(has_key(variant, key) for variant in configs)
        require(known, f"search.space.{key}", "is a key of none of the choices")
    if changed := changes_hamiltonian(config):
        cause = "changes the Hamiltonian, and energies of different ones cannot be ranked; sweep it with srlab run -m"
        raise SettingError(f"search.space.{changed}", cause)


def changes_hamiltonian(config: Config) -> str | None:
    """A searched key under which the trials' energies are those of different problems."""

    def problem(trial: Config) -> object:
        return trial.system.operator(), trial.system.facts.is_family and trial.evaluation.n_fields

    corners = _corners(config)
    for key, values in corners.items():
        found = [problem(_variant(config, corners | {key: [value]}, key)) for value in values]
        if any(other != found[0] for other in found):
            return key
    return None


def key_of(config: Config, name: str) -> str:
    """The config key that a trial's parameter sets."""
    of_rule = "update.args" if isinstance(config.update, Factory) else "update"
    named = {key: f"{of_rule}.{key}" for key in ("shift", "momentum", "max_step")}
    return (named | {"learning_rate": "train.learning_rate"}).get(name, name)


def followers(config: Config) -> Section:
    """The interpolations that a trial's values change, by key."""
    ranges = {key_of(config, name): list(span[:2]) for name, span in config.search.named_ranges().items()}
    corners = ranges | _corners(config) if config.links else {}
    moved: Section = {}
    for key, values in corners.items():
        for value in values:
            with suppress(SettingError):  # a key that only some of the choices have
                moved |= moved_by(config, {key: value})
    return {key: value for key, value in moved.items() if key.partition(".")[0] in _AFFECT_A_TRIAL}


def _corners(config: Config) -> dict[str, list[object]]:
    return {key: list(d[:2]) if isinstance(d, Span) else d for key, d in config.search.dimensions().items()}


def _picks(key: str) -> bool:
    section, _, rest = key.partition(".")
    return section in _CHOICES and rest in ("", "name", "factory")


def _variant(config: Config, corners: dict[str, list[object]], key: str) -> Config:
    errors = []
    for values in islice(product(*corners.values()), _MAX_TRIED):
        try:
            return at_point(config, dict(zip(corners, values, strict=True)))
        except SettingError as error:
            errors.append(error)
    blamed = errors[0].key if errors[0].key in corners else key
    cause = errors[0].cause if errors[0].key == blamed else f"{corners[key][0]} does not fit: {errors[0]}"
    raise SettingError(f"search.space.{blamed}", cause)
