"""What the schema says about data that is not built yet, and may still be wrong."""

import dataclasses
from contextlib import suppress
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from srlab.config.coercion import Choice, annotations, build, dump, guess, marker
from srlab.config.text import Data
from srlab.errors import SettingError


def bare(annotation: object) -> object:
    """The type without its bounds and `| None`. A `Choice` stays as it is."""
    while get_origin(annotation) in (Annotated, Union, UnionType) and not marker(annotation, Choice):
        annotation = get_args(annotation)[0]
    return annotation


def is_section(annotation: object) -> bool:
    kind = bare(annotation)
    return bool(marker(kind, Choice)) or dataclasses.is_dataclass(kind) or get_origin(kind) is dict


def inner_annotations(annotation: object, value: Data) -> dict[str | int, object]:
    """By key or index. What has no schema, as a factory's arguments, has no entry."""
    annotation = bare(annotation)
    if get_origin(annotation) is tuple:
        item = get_args(annotation)[0]
        if isinstance(value, list):
            return dict.fromkeys(range(len(value)), item)
        return inner_annotations(item, value)  # a single value for a list
    kind = kind_of(annotation, value)
    hints: dict[str | int, object] = {"name": str} if marker(annotation, Choice) else {}
    if kind:
        hints.update(annotations(kind).items())
    return hints


def with_defaults(annotation: object, value: Data) -> Data:
    """A section with the keys that it leaves out. Any other value is returned as it is."""
    annotation = bare(annotation)
    if choice := marker(annotation, Choice):
        section: Data = {"name": value} if isinstance(value, str) else value
        if isinstance(section, dict) and kind_of(annotation, section):
            value = section | {"name": choice.name_in(section)}
    kind = kind_of(annotation, value)
    if kind is None or not isinstance(value, dict | None):
        return value
    defaults = {}
    for field in dataclasses.fields(kind):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if default is not dataclasses.MISSING and field.name in annotations(kind):
            defaults[field.name] = dump(default, annotations(kind)[field.name])
    return defaults | (value or {})


def typed(annotation: object, value: Data) -> Data:
    """A single value as `build` will type it. A bad one is left for `build` to refuse."""
    while get_origin(annotation := bare(annotation)) is tuple:
        annotation = get_args(annotation)[0]
    with suppress(SettingError):
        if annotation is None:
            return guess(value)
        if value is not None:
            return dump(build(annotation, value), annotation)
    return str(value) if isinstance(value, str) and annotation is not None else value


def kind_of(annotation: object, value: Data) -> Any:
    """The dataclass that the value is a section of, if that is known."""
    if choice := marker(annotation, Choice):
        return choice.kinds.get(choice.name_in(value) or "") if isinstance(value, dict) else None
    return annotation if dataclasses.is_dataclass(annotation) else None
