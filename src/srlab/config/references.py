"""Which `${...}` in a value are interpolations, and which are text such as a shell's `${SLURM_JOB_ID}`."""

import re
from collections.abc import Collection

from srlab.config.text import Text

_KEY = r"\$\{[^${}:]*\}"


def _environment(depth: int) -> str:
    """A default may hold further interpolations, but no other braces: so no other resolver is reached."""
    inner = f"|{_environment(depth - 1)}" if depth else ""
    return rf"\$\{{\s*oc\.env\s*:(?:{_KEY}{inner}|[^{{}}])*+\}}"


_CANDIDATE = re.compile(rf"(?<!\\)(\\*+)({_KEY}|{_environment(3)})")
_FIRST_WORD = re.compile(r"\$\{\s*(oc\.env\s*:|\.|[^\s.\[}]*)")


class Reference(str):
    """One `${...}` for OmegaConf to evaluate."""


def split(value: Text, roots: Collection[str] | None) -> list[str]:
    """The value as literal text and `Reference`s. A backslash before a reference makes it text.

    Where any text is valid, `roots` holds the top-level keys, and a `${...}` that starts with none of them is
    text. Elsewhere it is None, and a value with a `${` that is no interpolation is left for its type to refuse.
    """
    if roots is None and "${" in _CANDIDATE.sub("", value):
        return [str(value)]
    pieces: list[str] = []
    start = 0
    for match in _CANDIDATE.finditer(value):
        slashes, candidate = match.groups()
        if roots is None or _starts_in(candidate, roots):
            pieces.append(value[start : match.start()] + slashes[: len(slashes) // 2])
            pieces.append(candidate if len(slashes) % 2 else Reference(candidate))
            start = match.end()
    return [piece for piece in [*pieces, value[start:]] if piece]


def _starts_in(candidate: str, roots: Collection[str]) -> bool:
    word = _FIRST_WORD.findall(candidate)[0]
    return word == "." or word.endswith(":") or word in roots
