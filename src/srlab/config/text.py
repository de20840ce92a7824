"""YAML as people save it, read into dicts, lists and untyped text that remembers where it came from.

YAML's own typing is left out: it reads `1e-4` as text, `010` as 8 and `no` as false whatever the key.
"""

import codecs
from pathlib import Path
from typing import TypeAlias

import yaml

from srlab.errors import InputError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 10_000  # after aliases are expanded

Data: TypeAlias = "dict[str, Data] | list[Data] | str | int | float | None"
Section: TypeAlias = dict[str, Data]

_NULLS = {"", "~", "null", "Null", "NULL", "None"}
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDECODED = "\ufffd"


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


def read_file(path: Path) -> Section:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a config may be at most {MAX_BYTES // 1024} KiB")
    document = parse(_decode(raw), str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected lines of 'key: value', such as 'extends: tfim-train'")
    return document


def _decode(raw: bytes) -> str:
    """Bytes that are not UTF-8 are harmless in a comment, and refused in a value."""
    encoding = next((name for bom, name in _BOMS if raw.startswith(bom)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding, errors="replace").rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")


def parse(source: str, name: str, lines: bool = True) -> Data:
    def place(mark: yaml.Mark) -> str:
        return f"{name}, line {mark.line + 1}" if lines else name

    try:
        depth = 0
        for event in yaml.parse(source, yaml.BaseLoader):  # before composing, which recurses
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{place(event.start_mark)}: nested more than {MAX_DEPTH} levels deep")
        root = yaml.compose(source, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        cause = "a tab; YAML needs spaces" if "'\\t'" in error.problem else f"not valid YAML: {error.problem}"
        if "but got '{'" in error.problem and source[: error.problem_mark.index].endswith("$"):
            cause += '; inside [...] or {...}, quote an interpolation: "${a.key}"'
        raise InputError(f"{place(error.problem_mark)}: {cause}") from None
    except yaml.YAMLError:
        raise InputError(f"{name}: not a text file: it holds control characters") from None
    count = 0

    def convert(node: yaml.Node, depth: int) -> Data:
        nonlocal count
        count, origin = count + 1, place(node.start_mark)
        if count > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(f"{origin}: expands to over {MAX_VALUES:,} values or {MAX_DEPTH} levels")
        if isinstance(node, yaml.ScalarNode):
            if _UNDECODED in node.value:
                raise InputError(f"{origin}: a value is not valid UTF-8; save the file as UTF-8")
            return (
                None
                if not node.style and node.value in _NULLS
                else text(node.value, origin, bool(node.style))
            )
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
