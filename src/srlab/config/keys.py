"""Reading and replacing the values of a built config, by dotted key."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import getitem
from typing import Any, TypeVar

from srlab.config.coercion import build, dump, walk
from srlab.config.interpolation import is_template, resolve
from srlab.config.layers import as_layer, merge
from srlab.config.schema import Config, Link
from srlab.config.text import Data, Keys, Section, Text, is_within
from srlab.errors import require, suggestion

C = TypeVar("C", bound=Config)
_ABSENT = object()


def with_values(config: C, values: Mapping[str, object], check: bool = True) -> C:
    """As overrides would change it, but the values are never interpolated. Raises `SettingError`."""
    changed = linked(build(type(config), data_with(config, values)), _intact(config, values))
    if check:
        changed.check()
    return changed


def data_with(config: Config, values: Mapping[str, object]) -> Data:
    """The config's own interpolations follow the new values."""
    for key in values:
        require(all(key.split(".")), key, "is not a key, such as train.steps")
    layer = as_layer((key.split("."), dump(value)) for key, value in values.items())
    schema, templates = type(config), _intact(config, values)
    data = merge(schema, dump(config), layer)
    return resolve(schema, walk(schema, data, lambda _, value, path: templates.get(path, value)))


def linked(config: C, templates: Mapping[Keys, Text]) -> C:
    """The config, knowing which of its values came from these interpolations."""
    data = dump(config)
    return replace(config, links=tuple(Link(path, text, _at(data, path)) for path, text in templates.items()))


def templates_in(value: Any, path: Keys = ()) -> Iterator[tuple[Keys, Text]]:
    if is_template(value):
        yield path, value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from templates_in(item, (*path, key))


def moved_by(config: Config, values: Mapping[str, object]) -> Section:
    """The interpolations that give another result under these values, by key."""
    data, intact = data_with(config, values), _intact(config, values)
    moved = [link for link in config.links if link.path in intact and _at(data, link.path) != link.value]
    return {link.key: str(link.template) for link in moved}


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


def _intact(config: Config, values: Mapping[str, object]) -> dict[Keys, Text]:
    """The interpolations whose keys have not been given a value since, and get none now."""
    data = dump(config)
    return {
        link.path: link.template
        for link in config.links
        if _at(data, link.path) == link.value and not any(is_within(link.key, key) for key in values)
    }


def _at(data: Any, path: Keys) -> Any:
    with suppress(LookupError, TypeError):
        return reduce(getitem, path, data)
    return _ABSENT
