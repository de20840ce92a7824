"""The layers of a config as one section, and the layer that a key came from."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial, reduce
from typing import Any

from srlab.config.coercion import ChosenName, annotations, choice_in, is_section, keys_of, kind_of, walk
from srlab.config.interpolation import is_template, resolve
from srlab.config.text import Data, Keys, Section, Text, text
from srlab.errors import SettingError


def merge(annotation: object, old: Any, new: Any) -> Any:
    """Sections merge, and anything else is replaced. Another choice drops the old keys that it lacks."""
    choice = choice_in(annotation)
    if choice and isinstance(new, str):
        new = {"name": new}
    if not isinstance(new, dict):
        return new
    old = old if isinstance(old, dict) else {}
    kind = kind_of(annotation, new)
    if choice and kind and kind is not kind_of(annotation, old):
        old = {key: value for key, value in old.items() if key in annotations(kind)}
    hints = keys_of(annotation, old | new)
    return old | {
        key: merge(hints.get(key), old.get(key), value)
        for key, value in new.items()
        if value is not None
        or not (choice_in(hints.get(key)) or is_dataclass(hints.get(key)))  # an empty section
    }


def as_layer(settings: Iterable[tuple[Sequence[str], Data]]) -> Section:
    """The layer that overrides spell, each as the parts of its key and its value."""
    layer: Section = {}
    for keys, value in settings:
        section = layer
        for key in keys[:-1]:
            inner = section.get(key)
            if not isinstance(inner, dict):
                inner = {"name": inner} if inner else {}  # `update=sr update.shift=1`
            copy = section[key] = dict(inner)
            section = copy
        section[keys[-1]] = value
    return layer


def combine(schema: type, layers: list[Section]) -> Section:
    """The layers merged, with their interpolations still to be resolved.

    The exception is an interpolation that stands for a section, or for the name that picks one. It decides
    which keys are inherited, so it is resolved against a first merge, and then merged as if written out.
    """
    draft: Section = reduce(partial(merge, schema), layers, {})

    def spell(annotation: object, value: Data, path: Keys) -> Data:
        keys = [key for key in path if isinstance(key, str)]
        decides = annotation is ChosenName or is_section(annotation)
        if is_template(value) and decides and len(keys) == len(path):  # lists do not merge
            with suppress(SettingError):  # raised again later, unless a later layer replaces the value
                return resolve(schema, merge(None, draft, as_layer([(keys, value)])), path)
        return value

    return reduce(partial(merge, schema), (walk(schema, layer, spell) for layer in layers), {})


def origin(layers: list[Section], dotted: str) -> str:
    """Where the key was last set, or else the nearest section above it."""
    best, best_depth = "", 0
    for layer in layers:
        node: Data = layer
        place = ""
        for depth, part in enumerate(dotted.split("."), 1):
            if isinstance(node, list) and part.isdigit() and int(part) < len(node):
                node = node[int(part)]
                continue
            if isinstance(node, Text) and part == "name":  # `update: sr` sets `update.name`
                node = {text(part, place): node}
            if not isinstance(node, dict) or part not in node:
                break
            key, node = next(k for k in node if k == part), node[part]
            place = key.origin if isinstance(key, Text) else ""
            if place and depth >= best_depth:
                best, best_depth = place, depth
    return best
