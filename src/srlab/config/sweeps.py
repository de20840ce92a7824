"""Overrides of the form `key=a,b,c`, as Hydra's multirun spells them."""

import itertools
import math
import re
from collections.abc import Sequence

from srlab.config.text import is_within
from srlab.errors import InputError

MAX_COMBINATIONS = 1000

# A quote opens only where a YAML value can start, so the apostrophe of `Ada's` is a letter.
_TOKEN = re.compile(r"""(?:^|(?<=[,:\[{]))\s*(?:'(?:[^']|'')*'|"(?:[^"\\]|\\.)*")|[,\[\]{}]""")


def combinations(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each run of a sweep. The last key varies fastest."""
    axes = [_axis(override) for override in overrides]
    keys = [_key(override) for override in overrides]
    for index, key in enumerate(keys):
        later = [other for other in keys[index + 1 :] if is_within(key, other)]
        if later and len(axes[index]) > 1:
            raise InputError(f"command line: {key}: is swept, and then replaced by a later '{later[0]}='")
    count = math.prod(map(len, axes))
    if count > MAX_COMBINATIONS:
        raise InputError(f"command line: {count:,} combinations; a sweep may have {MAX_COMBINATIONS:,}")
    return [list(combination) for combination in itertools.product(*axes)]


def alternatives(override: str) -> list[str]:
    """The override's value, split at the commas outside brackets, braces and quotes."""
    value = override.partition("=")[2]
    if _key(override) == "name":
        return [value]
    values, start, depth = [], 0, 0
    for token in _TOKEN.finditer(value):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and depth == 0:
            values.append(value[start : token.start()])
            start = token.end()
    return [*values, value[start:]]


def _key(override: str) -> str:
    return ".".join(part.strip() for part in override.partition("=")[0].split("."))


def _axis(override: str) -> list[str]:
    values = [value.strip() for value in alternatives(override)]
    if len(values) == 1:
        return [override]
    key, seen = _key(override), set()
    for value in values:
        if not value:
            raise InputError(f"command line: {key}: '{override}' has an empty value; remove a comma")
        if value in seen:
            raise InputError(f"command line: {key}: '{value}' is given twice")
        seen.add(value)
    return [f"{key}={value}" for value in values]
