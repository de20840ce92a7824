"""From users' names to keys that MLflow accepts: distinct, readable, and unchanged where they can be."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from functools import cache
from typing import NamedTuple, TypeVar

from srlab.store.formats import fingerprint

Key = TypeVar("Key", bound=Hashable)
_REFUSED = re.compile(r"[^\w./ -]|\.(?=\.)|^[./]|/(?=\.?(/|$))")  # by MLflow on some system
_LONGEST = 250
_LONGEST_CHANGED = 200  # leaves room for the prefix of the tag that records the original


class Name(NamedTuple):
    path: tuple[Hashable, ...]  # the keys that lead to a value
    suffix: str = ""  # such as "_error"
    alias: str = ""  # what the runners call the path's first key

    def child(self, *keys: Hashable) -> "Name":
        return self._replace(path=(*self.path, *keys))

    def suffixed(self, suffix: str) -> "Name":
        return self._replace(suffix=self.suffix + suffix)


def leaves(values: Mapping[Key, object], path: tuple[Hashable, ...] = ()) -> Iterator[tuple[Name, object]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from leaves(value, (*path, key))
        else:
            yield Name((*path, key)), value


@cache
def is_accepted(key: str) -> bool:
    return 0 < len(key) <= _LONGEST and not _REFUSED.search(key)


class Keys:
    """The keys of one run's metrics, or of its params. Of two names that read alike, the first keeps its key."""

    def __init__(self, kind: str, separator: str) -> None:
        self._kind, self._separator = kind, separator
        self._keys: dict[Name, str] = {}
        self._taken: set[str] = set()
        self.originals: dict[str, str] = {}  # tags, one for each key that is not its name

    def of(self, name: Name) -> str:
        if name not in self._keys:
            self._keys[name] = self._choose(name)
            self._taken.add(self._keys[name])
        return self._keys[name]

    def _choose(self, name: Name) -> str:
        written = [str(part) for part in name.path]
        parts = [name.alias, *written[1:]] if name.alias else written
        key = self._separator.join(map(_accepted, parts)) + name.suffix
        changed = not all(map(is_accepted, parts))
        while key in self._taken or len(key) > (_LONGEST_CHANGED if changed else _LONGEST):
            key, changed = _marked(key, f"{name} {key}"), True
        if changed:
            self.originals[f"srlab.{self._kind}.{key}"] = self._separator.join(written) + name.suffix
        return key


def _accepted(text: str) -> str:
    """The mark depends on the text alone, so a name has one key in every run."""
    if is_accepted(text):
        return text
    spelt = re.sub("_+", "_", _REFUSED.sub(_spelt, text))
    return _marked(spelt.strip("_./"), text)


def _spelt(match: re.Match[str]) -> str:
    """A symbol by its Unicode name. Brackets and commas only separate."""
    if not unicodedata.category(match[0]).startswith("S"):
        return "_"
    words = unicodedata.name(match[0], "").lower().removesuffix(" sign").split()
    return "_".join(["", *words, ""])


def _marked(text: str, identity: str) -> str:
    return f"{text[:150]}_{fingerprint(identity)[:6]}"


def folder_name(name: str) -> str:
    """Safe on any file system. A name that had to change gets a hash, so that two never collide."""
    safe = re.sub(r"[^\w-]+", "_", name).strip("_-").encode()[:100].decode(errors="ignore")
    return name if safe == name else f"{safe}-{fingerprint(name)[:8]}".lstrip("-")
