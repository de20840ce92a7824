"""Configs as a store holds them, which no later change of a default can alter.

A fingerprint leaves a key out where it has its value in `implied.json`, and a stored config that lacks a key means that
value. So an entry there never changes. A new key's entry is the value that does what srlab did without the key.
"""

import json
from importlib import resources
from typing import Any

from srlab.config.coercion import annotations, build, dump, kind_of, walk
from srlab.config.text import Data, Keys, Section

IMPLIED: dict[str, Section] = json.loads(resources.files(__package__).joinpath("implied.json").read_text())


def implied_for(kind: type) -> Section:
    return next((IMPLIED[base.__name__] for base in kind.__mro__ if base.__name__ in IMPLIED), {})


def essence(value: Any, annotation: Any = None) -> Any:
    """Plain data, without the keys that go without saying."""
    return dump(value, annotation, implied_for)


def restored(annotation: Any, stored: Any) -> Any:
    """From an `essence`, or from a whole config of any release."""
    return build(annotation, walk(annotation, stored, _completed))


def _completed(annotation: object, value: Data, _: Keys) -> Data:
    if isinstance(value, dict) and (kind := kind_of(annotation, value)):
        return {key: item for key, item in implied_for(kind).items() if key in annotations(kind)} | value
    return value
