"""Layers merged by OmegaConf, with what the schema adds: empty sections, and sections picked by name."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import cast

from omegaconf import DictConfig, OmegaConf

from srlab.config.coercion import Choice, annotations, marker
from srlab.config.nodes import Sealed, container, unseal
from srlab.config.text import Data, Section


def merge(schema: object, layers: Iterable[Section]) -> Section:
    """Later layers win. Sections merge, and anything else is replaced. Nothing is interpolated."""
    merged = container({})
    for layer in layers:
        aligned = _align(merged, layer, schema)
        merged.merge_with(container(aligned))
    return cast(Section, unseal(merged))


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


def _align(base: DictConfig, layer: Section, kind: object) -> dict[str, object]:
    """The layer as OmegaConf should merge it. Where it changes a choice, `base` loses the keys that go."""
    hints = annotations(kind) if dataclasses.is_dataclass(kind) else {}
    aligned: dict[str, object] = {}
    for key, new in layer.items():
        old, hint = base.get(key), hints.get(key)
        choice = marker(hint, Choice)
        if new is None and (choice or dataclasses.is_dataclass(hint)):  # an empty section
            continue
        if choice and isinstance(new, str):
            new = {"name": new}
        if OmegaConf.is_dict(old) and isinstance(new, dict):
            aligned[key] = _align(old, new, _switch(old, new, choice) if choice else hint)
        else:
            aligned[key] = _sealed(new)
    return aligned


def _switch(old: DictConfig, new: Section, choice: Choice) -> type | None:
    before = choice.name_in(cast(Section, unseal(old)))
    after = choice.name_in(new) or before
    kind = choice.kinds.get(after or "")
    if kind and after != before:
        for key in set(old) - set(annotations(kind)):
            del old[key]
    return kind


def _sealed(value: Data) -> object:
    """A list is sealed whole: it replaces a section as a number would, and the schema words the error."""
    return {key: _sealed(item) for key, item in value.items()} if isinstance(value, dict) else Sealed(value)
