"""YAML as people save it, read into dicts, lists and untyped text that remembers where it came from.

YAML's own typing is left out: it reads `1e-4` as text, `010` as 8 and `no` as false whatever the key.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import yaml

from srlab.errors import InputError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 10_000  # after aliases are expanded

Data: TypeAlias = "dict[str, Data] | list[Data] | str | int | float | None"
Section: TypeAlias = dict[str, Data]
Keys: TypeAlias = tuple[str | int, ...]  # the way to a value, through sections and lists

_NULLS = {"", "~", "null", "Null", "NULL", "None"}


class Text(str):
    """A key or a scalar, with its `origin` (file and line) and whether it was `quoted`.

    Only `Text` is interpolated, or has its type guessed. A plain `str` is literal.
    """

    origin: str = ""
    quoted: bool = False


def text(value: str, origin: str, quoted: bool = False) -> Text:
    result = Text(value)
    result.origin, result.quoted = origin, quoted
    return result


def dotted(keys: Iterable[str | int]) -> str:
    return ".".join(map(str, keys))


def is_within(key: str, section: str) -> bool:
    """Whether the dotted key is the section, or one of its keys."""
    return f"{key}.".startswith(f"{section}.")


def read_file(path: Path) -> Section:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a config may be at most {MAX_BYTES // 1024} KiB")
    try:
        source = yaml.reader.Reader(raw).prefix(len(raw)).rstrip("\0")
    except yaml.reader.ReaderError as error:
        line = raw.count(b"\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    document = parse(source.replace("\N{NO-BREAK SPACE}", " "), str(path))  # as pasted from a web page
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected lines of 'key: value', such as 'extends: tfim-train'")
    return document


def parse(source: str, name: str, lines: bool = True) -> Data:
    def place(mark: yaml.Mark) -> str:
        return f"{name}, line {mark.line + 1}" if lines else name

    try:
        root = yaml.compose(source, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        cause = "a tab; YAML needs spaces" if "'\\t'" in error.problem else f"not valid YAML: {error.problem}"
        if "but got '{'" in error.problem and source[: error.problem_mark.index].endswith("$"):
            cause += '; inside [...] or {...}, quote an interpolation: "${a.key}"'
        raise InputError(f"{place(error.problem_mark)}: {cause}") from None
    except RecursionError:
        raise InputError(f"{name}: nested more than {MAX_DEPTH} levels deep") from None
    except yaml.YAMLError:
        raise InputError(f"{name}: holds control characters") from None
    count = 0

    def convert(node: yaml.Node, depth: int) -> Data:
        nonlocal count
        count, origin = count + 1, place(node.start_mark)
        if count > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(f"{origin}: expands to over {MAX_VALUES:,} values or {MAX_DEPTH} levels")
        if isinstance(node, yaml.ScalarNode):
            is_null = not node.style and node.value in _NULLS
            return None if is_null else text(node.value, origin, bool(node.style))
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        mapping: Section = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{origin}: a key must be a plain word")
            key = text(key_node.value.strip(), place(key_node.start_mark))
            if key in mapping:
                raise InputError(f"{key.origin}: duplicate key '{key}'")
            mapping[key] = convert(value_node, depth + 1)
        merged = mapping.pop("<<", None) or {}
        if not isinstance(merged, dict):
            raise InputError(f"{origin}: '<<' must merge one mapping")
        return merged | mapping

    return None if root is None else convert(root, 0)
