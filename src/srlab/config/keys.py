"""Reading and replacing the values of a built config, by dotted key."""

from collections.abc import Mapping
from typing import TypeVar

from srlab.config.coercion import build, dump
from srlab.config.merging import as_layer, merge
from srlab.config.schema import Config
from srlab.config.shapes import bare, inner_annotations
from srlab.config.text import Data
from srlab.errors import require, suggestion

C = TypeVar("C", bound=Config)


def with_values(config: C, values: Mapping[str, object], check: bool = True) -> C:
    """As overrides would change it, but text is never interpolated. Raises `SettingError`."""
    for key in values:
        require(all(key.split(".")), key, "is not a key, such as train.steps")
    layer = as_layer((key.split("."), dump(value)) for key, value in values.items())
    changed = build(type(config), merge(type(config), [dump(config), layer]))
    if check:
        changed.check()
    return changed


def value_at(config: Config, key: str) -> Data:
    """Plain data. Raises `SettingError` if the config, with its present choices, has no such key."""
    return _find(config, key)[0]


def annotation_at(config: Config, key: str) -> object:
    """The key's type, without bounds or `| None`: `int` for any whole number.

    A factory's argument has the type of its value. Raises `SettingError` as `value_at` does.
    """
    value, annotation = _find(config, key)
    return type(value) if annotation is None else bare(annotation)


def _find(config: Config, key: str) -> tuple[Data, object]:
    value: Data = dump(config)
    annotation: object = type(config)
    parts = key.split(".")
    for depth, part in enumerate(parts):
        section = value if isinstance(value, dict) else {}
        above = ".".join(parts[:depth])
        hint = suggestion(part, section) if section else f"{above} has no keys"
        require(part in section, ".".join(parts[: depth + 1]), f"unknown key; {hint}")
        value, annotation = section[part], inner_annotations(annotation, section).get(part)
    return value, annotation
