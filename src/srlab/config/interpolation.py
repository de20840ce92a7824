"""Interpolations, evaluated by OmegaConf in rounds.

A round sees only what earlier rounds have finished, so each result is measured before anything is built on it.
OmegaConf alone sets no limit, and would follow a doubling chain to its end.
"""

import re
import warnings
from collections.abc import Iterator
from typing import cast

from omegaconf import DictConfig
from omegaconf.errors import GrammarParseError, OmegaConfBaseException

from srlab.config.coercion import annotations
from srlab.config.nodes import Sealed, container, unseal
from srlab.config.references import Reference, split
from srlab.config.shapes import bare, inner_annotations, typed, with_defaults
from srlab.config.text import MAX_BYTES, MAX_DEPTH, MAX_VALUES, Data, Section, Text, text
from srlab.errors import SettingError, require
from srlab.redaction import Secret, from_environment, revealed, variables_in

MAX_INTERPOLATIONS = 1000
MAX_CHAIN = 32

Path = tuple[str | int, ...]


class _Pending(Sealed):
    """A value with interpolations. It stands in the tree until they are known, and notes who asks for it."""

    def __init__(self, value: Text, path: Path, annotation: object, asked: list["_Pending"]) -> None:
        super().__init__(value)
        self.source, self.path, self.annotation, self.asked = value, path, annotation, asked
        self.key = ".".join(map(str, path))
        self.pieces: list[str] = []
        self.awaits: _Pending | None = None
        self.failure = ""

    def open(self) -> Data:
        self.asked.append(self)
        return ""


def resolve(schema: object, data: Section, only: Path = ()) -> Data:
    """What `data` holds at `only`, interpolated. Raises `SettingError`.

    Only `Text` is interpolated. The results are plain data, so they are never read again.
    """
    return _Resolver(schema, data).resolve(only)


class _Resolver:
    def __init__(self, schema: object, data: Section) -> None:
        self.schema, self.roots = schema, {*annotations(schema), *data}
        self.pending: dict[Path, _Pending] = {}
        self.asked: list[_Pending] = []
        self.interpolations = self.values = self.characters = 0
        self.data = cast(Section, self._scan(data, (), schema))

    def resolve(self, only: Path) -> Data:
        for _ in range(MAX_CHAIN):
            if not self._unfinished(only):
                break
            self._round(only)
        for value in self._unfinished(only):
            raise SettingError(value.key, f"is reached through a chain of over {MAX_CHAIN} interpolations")
        return _descend(self.data, only)

    def _unfinished(self, only: Path) -> list[_Pending]:
        return [value for path, value in self.pending.items() if path[: len(only)] == only]

    def _scan(self, value: Data, path: Path, annotation: object) -> Data:
        """A copy of the value. Those that hold an interpolation are noted as pending."""
        hints = inner_annotations(annotation, value)
        if isinstance(value, dict):
            return {key: self._scan(item, (*path, key), hints.get(key)) for key, item in value.items()}
        if isinstance(value, list):
            return [self._scan(item, (*path, i), hints.get(i)) for i, item in enumerate(value)]
        if isinstance(value, Text) and "${" in value:
            pending = _Pending(value, path, annotation, self.asked)
            is_text = bare(annotation) in (str, None)
            pending.pieces = split(value, self.roots if is_text else None)
            count = sum(piece.count("${") for piece in pending.pieces if isinstance(piece, Reference))
            if not count:
                return "".join(pending.pieces)
            self.interpolations += count
            cause = f"a config may have at most {MAX_INTERPOLATIONS:,} interpolations"
            require(self.interpolations <= MAX_INTERPOLATIONS, pending.key, cause)
            self.pending[path] = pending
        return value

    def _sealed(self, value: Data, path: Path, annotation: object) -> object:
        """What interpolations see: typed values, and the schema's defaults."""
        if path in self.pending:
            return self.pending[path]
        value = with_defaults(annotation, value)
        hints = inner_annotations(annotation, value)
        if isinstance(value, dict):
            return {key: self._sealed(item, (*path, key), hints.get(key)) for key, item in value.items()}
        if isinstance(value, list):
            return [self._sealed(item, (*path, i), hints.get(i)) for i, item in enumerate(value)]
        return Sealed(typed(annotation, value))

    def _round(self, only: Path) -> None:
        tree = container(cast(Section, self._sealed(self.data, (), self.schema)))
        ready = [v for v in self.pending.values() if v.awaits is None or v.awaits.path not in self.pending]
        finished = [value for value in ready if self._attempt(tree, value)]
        name = self.pending.get(("name",))
        if not finished and name and name.failure and self._attempt(tree, name, keep_unknown=True):
            finished = [name]
        if not finished:
            raise _diagnosis(self._unfinished(only))
        for value in finished:
            del self.pending[value.path]

    def _attempt(self, tree: DictConfig, value: _Pending, keep_unknown: bool = False) -> bool:
        value.awaits, value.failure = None, ""
        parts: list[Data] = []
        for piece in value.pieces:
            self.asked.clear()
            try:
                parts.append(_evaluate(tree, value, piece) if isinstance(piece, Reference) else piece)
            except OmegaConfBaseException as error:  # a later round may bring the key
                cause = _cause(piece, error)
                if not keep_unknown or "oc.env" in piece or cause.startswith("a cycle"):
                    value.failure = cause
                    return False
                parts.append(str(piece))
            if self.asked:
                value.awaits = self.asked[0]
                return False
            if isinstance(piece, Reference):
                self._measure(parts[-1], value)
        parent = cast(dict[str | int, Data], _descend(self.data, value.path[:-1]))
        parent[value.path[-1]] = _joined(parts, value)
        return True

    def _measure(self, result: Data, value: _Pending) -> None:
        for item, depth in _walk(result, len(value.path)):
            self.values += 1
            self.characters += len(item) if isinstance(item, str) else 0
            if self.values > MAX_VALUES or self.characters > MAX_BYTES or depth > MAX_DEPTH:
                limits = f"{MAX_VALUES:,} values, {MAX_BYTES // 1024} KiB of text or {MAX_DEPTH} levels"
                raise SettingError(value.key, f"interpolations expand to over {limits}")


def _evaluate(tree: DictConfig, value: _Pending, reference: str) -> Data:
    """The reference takes the value's place for a moment, so that a relative key starts from there."""
    parent, key = tree, value.path[-1]
    for part in value.path[:-1]:
        parent = parent[part]
    try:
        parent[key] = str(reference)
        with warnings.catch_warnings(action="ignore"):  # `${oc.env:NAME,}` is an empty default
            found = parent[key]
    finally:
        parent[key] = value
    return unseal(found)


def _joined(parts: list[Data], value: _Pending) -> Data:
    """A key's value keeps its type. Other text is typed as if it had been written here."""
    is_free = value.annotation is None  # as in a factory's arguments, where text may be a secret
    is_shown = is_free or value.path == ("name",)
    if len(parts) == 1 and not (isinstance(parts[0], str) and "oc.env" in value.source):
        return parts[0] if is_shown else revealed(parts[0])
    is_flat = not any(isinstance(part, dict) for part in parts)
    require(is_flat, value.key, f"'{value.source}' puts a whole section into text")
    shown, whole = ("".join(map(str, each)) for each in (parts, revealed(parts)))
    if not is_free:
        return shown if is_shown else whole
    result = typed(None, text(whole, "", value.source.quoted))
    if not isinstance(result, str):
        return result
    secret = from_environment(
        whole, re.findall(r"oc\.env\s*:\s*['\"]?([\w.-]+)", value.source) + variables_in(shown)
    )
    return secret if isinstance(secret, Secret) else result


def _descend(value: Data, path: Path) -> Data:
    for part in path:
        value = value.get(str(part)) if isinstance(value, dict) else cast(list[Data], value)[int(part)]
    return value


def _walk(value: Data, depth: int) -> Iterator[tuple[Data, int]]:
    yield value, depth
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _walk(item, depth + 1)


def _cause(reference: str, error: OmegaConfBaseException) -> str:
    message = str(error).partition("\n")[0]
    if isinstance(error, GrammarParseError):
        return f"'{reference}' is not a valid interpolation: {message}"
    if variable := re.search(r"Environment variable ('.*') not found", message):
        return f"the environment variable {variable[1]} is not set; set it, or write ${{oc.env:NAME,default}}"
    if re.search("Recursive interpolation|parent node", message):
        return f"a cycle: '{reference}' is or holds this very key"
    if "oc.env" in reference:
        return f"'{reference}' cannot be resolved: {message}"
    return f"'{reference}' names no key"


def _diagnosis(stuck: list[_Pending]) -> SettingError:
    """Follows what the first value waits for, to a failure or around a cycle."""
    trail, value = [], stuck[0]
    while value.awaits and value not in trail:
        trail.append(value)
        value = value.awaits
    if value.failure:
        return SettingError(value.key, value.failure)
    cycle = [*trail[trail.index(value) :], value]
    return SettingError(value.key, f"a cycle of interpolations: {' -> '.join(v.key for v in cycle)}")
