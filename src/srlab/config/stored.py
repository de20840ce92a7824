"""Configs as a store holds them, which no later change of a default can alter.

A fingerprint leaves a key out where it has its value in `implied.json`, and a stored config that lacks a key means that
value. So an entry there never changes. A new key's entry is the value that does what srlab did without the key.
"""

import dataclasses
import json
from importlib import resources
from typing import Any, get_args

from srlab.config.coercion import Choice, annotations, build, dump, marker
from srlab.config.shapes import bare, inner_annotations, kind_of
from srlab.config.text import Data, Section

IMPLIED: dict[str, Section] = json.loads(resources.files(__package__).joinpath("implied.json").read_text())


def implied_for(kind: type) -> Section:
    return next((IMPLIED[base.__name__] for base in kind.__mro__ if base.__name__ in IMPLIED), {})


def essence(value: Any, annotation: Any = None) -> Any:
    """Plain data, without the keys that go without saying."""
    if isinstance(value, tuple):
        return [essence(item, (get_args(annotation) or [None])[0]) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    implied = implied_for(type(value))
    keys = {key: essence(getattr(value, key), hint) for key, hint in annotations(type(value)).items()}
    name = {"name": dump(value, annotation)["name"]} if marker(annotation, Choice) else {}
    return name | {key: item for key, item in keys.items() if key not in implied or item != implied[key]}


def restored(annotation: Any, stored: Any) -> Any:
    """From an `essence`, or from a whole config of any release."""
    return build(annotation, _completed(annotation, stored))


def _completed(annotation: object, value: Data) -> Data:
    if isinstance(value, dict) and (kind := kind_of(bare(annotation), value)):
        implied = implied_for(kind)
        value = {key: implied[key] for key in annotations(kind) if key in implied} | value
    hints = inner_annotations(annotation, value)
    if isinstance(value, dict):
        return {key: _completed(hints.get(key), item) for key, item in value.items()}
    if isinstance(value, list):
        return [_completed(hints.get(index), item) for index, item in enumerate(value)]
    return value
