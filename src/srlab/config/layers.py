"""From the layers of a config to its resolved data."""

from contextlib import suppress
from typing import cast

from srlab.config.coercion import Choice, marker
from srlab.config.interpolation import resolve
from srlab.config.merging import as_layer, merge
from srlab.config.shapes import inner_annotations, is_section
from srlab.config.text import Data, Section, Text, text
from srlab.errors import SettingError


def combine(schema: type, layers: list[Section]) -> Section:
    """The layers merged, with their interpolations still to be resolved.

    The exception is an interpolation that stands for a section, or for the name that picks one. It decides
    which keys are inherited, so it is resolved against a first merge, and then merged as if written out.
    """
    draft = merge(schema, layers)

    def spell(value: Data, path: tuple[str, ...], annotation: object, decides: bool) -> Data:
        if decides and isinstance(value, Text) and "${" in value:
            trial = merge(None, [draft, as_layer([(path, value)])])
            with suppress(SettingError):  # raised again later, unless a later layer replaces the value
                return resolve(schema, trial, path)
        if not (isinstance(value, dict) and is_section(annotation)):
            return value
        hints, named = inner_annotations(annotation, value), bool(marker(annotation, Choice))
        return {
            key: spell(
                item, (*path, key), hints.get(key), is_section(hints.get(key)) or (named and key == "name")
            )
            for key, item in value.items()
        }

    spelled = [cast(Section, spell(layer, (), schema, False)) for layer in layers]
    return draft if spelled == layers else merge(schema, spelled)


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
