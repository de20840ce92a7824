"""Reading and replacing the values of a built config, by dotted key."""

from collections.abc import Mapping
from typing import TypeVar

from srlab.config.coercion import build, dump
from srlab.config.merging import as_layer, merge
from srlab.config.schema import Config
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
    value: Data = dump(config)
    parts = key.split(".")
    for depth, part in enumerate(parts):
        section = value if isinstance(value, dict) else {}
        hint = suggestion(part, section) if section else f"{'.'.join(parts[:depth])} has no keys"
        require(part in section, ".".join(parts[: depth + 1]), f"unknown key; {hint}")
        value = section[part]
    return value
