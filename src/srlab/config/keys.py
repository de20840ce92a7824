"""Reading and replacing the values of a built config, by dotted key."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import getitem
from typing import Any, TypeVar

from srlab.config.coercion import build, dump, walk
from srlab.config.interpolation import is_template, resolve
from srlab.config.layers import as_layer, merge
from srlab.config.schema import Config, Link
from srlab.config.text import Data, Keys, Section, is_within
from srlab.errors import require

C = TypeVar("C", bound=Config)
ABSENT = object()


def with_values(config: C, values: Mapping[str, object], check: bool = True) -> C:
    """As overrides would change it, but the values are never interpolated. Raises `SettingError`."""
    changed = resolved_config(type(config), _merged(config, values))
    if check:
        changed.check()
    return changed


def resolved_config(schema: type[C], data: Data) -> C:
    """Built from merged layers. It knows which of its values came from interpolations."""
    config, links = build(schema, resolve(schema, data)), []
    values = dump(config)

    def note(_: object, value: Any, path: Keys) -> Data:
        if is_template(value):
            links.append(Link(path, value, _at(values, path)))
        return value

    walk(None, data, note)
    return replace(config, links=tuple(links))


def moved_by(config: Config, values: Mapping[str, object]) -> Section:
    """The interpolations that give another result under these values, by key."""
    data = resolve(type(config), _merged(config, values))
    moved = [link for link in _intact(config, values) if _at(data, link.path) != link.value]
    return {link.key: str(link.template) for link in moved}


def value_at(config: Config, key: str) -> Any:
    """Plain data, or `ABSENT` if the config, with its present choices, has no such key."""
    return _at(dump(config), tuple(key.split(".")))


def _merged(config: Config, values: Mapping[str, object]) -> Data:
    """With the config's own interpolations put back, to follow the new values."""
    for key in values:
        require(all(key.split(".")), key, "is not a key, such as train.steps")
    layer = as_layer((key.split("."), dump(value)) for key, value in values.items())
    templates = {link.path: link.template for link in _intact(config, values)}
    data = merge(type(config), dump(config), layer)
    return walk(None, data, lambda _, value, path: templates.get(path, value))


def _intact(config: Config, values: Mapping[str, object]) -> list[Link]:
    """The interpolations whose keys have not been given a value since, and get none now."""
    data = dump(config)
    kept = [link for link in config.links if _at(data, link.path) == link.value]
    return [link for link in kept if not any(is_within(link.key, key) for key in values)]


def _at(data: Any, path: Keys) -> Any:
    with suppress(LookupError, TypeError):
        return reduce(getitem, path, data)
    return ABSENT
