"""Interpolations, evaluated by OmegaConf one at a time, each after those that it names.

So each result is measured before anything is built on it. OmegaConf alone would follow a doubling chain to its end.
"""

import re
import warnings
from collections.abc import Collection
from functools import cached_property, reduce
from operator import getitem
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import GrammarParseError, OmegaConfBaseException

from srlab.config.coercion import annotations, bare, typed, walk, with_defaults
from srlab.config.text import (
    MAX_BYTES,
    MAX_DEPTH,
    MAX_VALUES,
    Data,
    Keys,
    Section,
    Text,
    dotted,
    is_within,
    text,
)
from srlab.errors import SettingError, require
from srlab.redaction import Secret, from_environment, mapped, revealed, variables_in

MAX_INTERPOLATIONS = 1000
MAX_CHAIN = 32

_KEY = r"\$\{[^${}:]*\}"


def _environment(depth: int) -> str:
    """A default may hold further interpolations, but no other braces: so no other resolver is reached."""
    inner = f"|{_environment(depth - 1)}" if depth else ""
    return rf"\$\{{\s*oc\.env\s*:(?:{_KEY}{inner}|[^{{}}])*+\}}"


_CANDIDATE = re.compile(rf"(?<!\\)(\\*+)({_KEY}|{_environment(3)})")
_FIRST_WORD = re.compile(r"\$\{\s*(oc\.env(?=\s*:)|\.|[^\s.\[}]*)")


class Reference(str):
    """One `${...}` for OmegaConf to evaluate."""


class Sealed:
    """A value that OmegaConf moves about without reading a `???` or a `${` in it."""

    def __init__(self, value: Data) -> None:
        self.value = value

    def __repr__(self) -> str:
        return str(self.value)


def is_template(value: object) -> bool:
    """Only `Text` is interpolated. Results are plain data, so they are never read again."""
    return isinstance(value, Text) and "${" in value


def resolve(schema: type, data: Data, only: Keys = ()) -> Any:
    """What `data` holds at `only`, interpolated. Raises `SettingError`."""
    resolver = _Resolver(schema, data)
    resolver.settle(dotted(only), [])
    resolved: Any = walk(schema, data, lambda _, value, path: resolver.results.get(path, value))
    return reduce(lambda section, key: section.get(key), only, resolved)


def frozen(data: Section) -> DictConfig:
    """A read-only DictConfig of resolved data. Each string reads back as the same text."""
    return DictConfig(mapped(_escaped, data), flags={"readonly": True})


def _escaped(_: str, value: Data) -> Data:
    if not isinstance(value, str):
        return value
    if value.lstrip("\\") == "???":
        return "\\" + value
    return re.sub(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", str(value))


class _Resolver:
    def __init__(self, schema: type, data: Any) -> None:
        self.schema, self.data = schema, data
        self.openings = {"oc.env", ".", *annotations(schema), *data}
        self.templates: dict[Keys, tuple[Text, list[str], object]] = {}  # as written, its pieces, its type
        self.results: dict[Keys, Data] = {}
        self.chains: dict[Keys, int] = {}  # the longest that ends at each result
        self.interpolations = self.values = self.characters = 0
        walk(schema, data, self._note)

    def settle(self, key: str, trail: list[str]) -> int:
        """Resolves the values that hold the key or lie in it, for which `trail` waits. Returns their longest chain."""
        keys = {path: dotted(path) for path in self.templates}
        needed = [path for path, own in keys.items() if not key or is_within(own, key) or is_within(key, own)]
        return max((self._settle_one(path, trail) for path in needed), default=0)

    def _settle_one(self, path: Keys, trail: list[str]) -> int:
        key = dotted(path)
        if key in trail:
            raise SettingError(
                key, f"a cycle of interpolations: {' -> '.join([*trail[trail.index(key) :], key])}"
            )
        cause = f"is reached through a chain of over {MAX_CHAIN} interpolations"
        require(len(trail) + self.chains.get(path, 1) <= MAX_CHAIN, key, cause)
        if path not in self.chains:
            source, pieces, annotation = self.templates[path]
            before = [self.settle(target, [*trail, key]) for target in _targets(pieces, path)]
            self.chains[path] = 1 + max(before, default=0)
            parts = [
                self._evaluate(piece, path) if isinstance(piece, Reference) else piece for piece in pieces
            ]
            self.results[path] = _joined(parts, source, annotation, path)
            self._put(path, walk(annotation, self.results[path], _visible))
        return self.chains[path]

    def _note(self, annotation: object, value: Any, path: Keys) -> Data:
        if is_template(value):
            pieces = _split(value, self.openings if bare(annotation) in (str, None) else None)
            if count := sum(piece.count("${") for piece in pieces if isinstance(piece, Reference)):
                self.templates[path] = value, pieces, annotation
                self.interpolations += count
                cause = f"a config may have at most {MAX_INTERPOLATIONS:,} interpolations"
                require(self.interpolations <= MAX_INTERPOLATIONS, dotted(path), cause)
            else:
                self.results[path] = "".join(pieces)
        return value

    @cached_property
    def _tree(self) -> DictConfig:
        seen = walk(
            self.schema, self.data, lambda kind, v, path: _visible(kind, self.results.get(path, v), path)
        )
        return DictConfig(seen, flags={"allow_objects": True})

    def _put(self, path: Keys, value: object) -> None:
        reduce(getitem, path[:-1], self._tree)[path[-1]] = value

    def _evaluate(self, reference: str, path: Keys) -> Data:
        """The reference takes the value's place, so that a relative key starts from there."""
        try:
            with warnings.catch_warnings(action="ignore"):  # `${oc.env:NAME,}` is an empty default
                self._put(path, str(reference))
                found = reduce(getitem, path, self._tree)
        except OmegaConfBaseException as error:
            if path == ("name",) and "oc.env" not in reference:
                return str(reference)
            raise SettingError(dotted(path), _cause(reference, error)) from None

        def measure(_: object, item: Any, place: Keys) -> Data:
            item = item.value if isinstance(item, Sealed) else item
            self.values += 1
            self.characters += len(item) if isinstance(item, str) else 0
            if self.values > MAX_VALUES or self.characters > MAX_BYTES or len(place) > MAX_DEPTH:
                limits = f"{MAX_VALUES:,} values, {MAX_BYTES // 1024} KiB of text or {MAX_DEPTH} levels"
                raise SettingError(dotted(path), f"interpolations expand to over {limits}")
            return item

        plain = OmegaConf.to_container(found) if OmegaConf.is_config(found) else found
        return walk(None, plain, measure, path)


def _visible(annotation: object, value: Data, _: Keys) -> object:
    """What interpolations see: typed values, and the schema's defaults."""
    value = with_defaults(annotation, value)
    return value if isinstance(value, dict | list) else Sealed(typed(annotation, value))


def _split(value: str, openings: Collection[str] | None) -> list[str]:
    """The value as literal text and `Reference`s. A backslash before a reference makes it text.

    Where any text is valid, a `${...}` that starts with none of `openings` is text, as a shell's `${SLURM_JOB_ID}` is.
    Elsewhere they are None, and a value with a `${` that is no interpolation is left for its type to refuse.
    """
    if openings is None and "${" in _CANDIDATE.sub("", value):
        return [str(value)]
    pieces: list[str] = []
    start = 0
    for match in _CANDIDATE.finditer(value):
        slashes, candidate = match.groups()
        if openings is None or _FIRST_WORD.findall(candidate)[0] in openings:
            pieces.append(value[start : match.start()] + slashes[: len(slashes) // 2])
            pieces.append(candidate if len(slashes) % 2 else Reference(candidate))
            start = match.end()
    return [piece for piece in [*pieces, value[start:]] if piece]


def _targets(pieces: list[str], path: Keys) -> list[str]:
    """The dotted keys that the references at `path` name. An index from the end stands for its whole list."""
    targets = []
    for key in re.findall(_KEY, "".join(piece for piece in pieces if isinstance(piece, Reference))):
        key = re.split(r"[.\[]-\d", key[2:-1].strip())[0]
        levels = len(key) - len(key.lstrip("."))
        if parts := re.findall(r"[^.\[\]\\]+", key):
            targets.append(dotted((*path[:-levels], *parts) if levels else parts))
    return targets


def _joined(parts: list[Data], source: Text, annotation: object, path: Keys) -> Data:
    """A key's value keeps its type. Other text is typed as if it had been written here."""
    is_free = annotation is None  # as in a factory's arguments, where text may be a secret
    is_shown = is_free or path == ("name",)
    if len(parts) == 1 and not (isinstance(parts[0], str) and "oc.env" in source):
        return parts[0] if is_shown else revealed(parts[0])
    is_flat = not any(isinstance(part, dict) for part in parts)
    require(is_flat, dotted(path), f"'{source}' puts a whole section into text")
    shown, whole = ("".join(map(str, each)) for each in (parts, revealed(parts)))
    if not is_free:
        return shown if is_shown else whole
    result = typed(None, text(whole, "", source.quoted))
    if not isinstance(result, str):
        return result
    names = re.findall(r"oc\.env\s*:\s*['\"]?([\w.-]+)", source) + variables_in(shown)
    secret = from_environment(whole, names)
    return secret if isinstance(secret, Secret) else result


def _cause(reference: str, error: OmegaConfBaseException) -> str:
    message = str(error).partition("\n")[0]
    if isinstance(error, GrammarParseError):
        return f"'{reference}' is not a valid interpolation: {message}"
    if variable := re.search(r"Environment variable ('.*') not found", message):
        return f"the environment variable {variable[1]} is not set; set it, or write ${{oc.env:NAME,default}}"
    if "oc.env" in reference:
        return f"'{reference}' cannot be resolved: {message}"
    return f"'{reference}' names no key"
