"""Keeping passwords and tokens out of all that srlab stores and prints."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import unquote

MASK = "***"
_VARIABLE = r"\$\{oc\.env:([^}]*)\}"
_IN_URI = re.compile(r"(://(?:\$\{[^}]*\}|[^/\s:])*+:)(?!\d+/)(\S+)(?=@)")
_AS_USER = re.compile(r"(https?://)([^/\s:@]+)(?=@)")
_QUOTED = re.compile(r"""(['"]([\w-]+)['"]: ['"])([^'"]+)""")  # in a mapping's text
_IN_QUERY = re.compile(r"([?&](?!orderByKey=)[\w-]*(?:sig|signature|key)=)([^&\s'\"]+)", re.IGNORECASE)
_ASSIGNED = re.compile(r"""(\b[\w-]++=)('[^']*'|"[^"]*"|[^&\s]+?(?=,\s*\w+=|\)*+(?:$|[&\s])))""")
_PASSWORD = r"[\w-]*(password|passwd|secret|(api|access|secret)[_-]?key)|pwd"
_TOKEN = r"(?![\w-]*(cls|class|pad|mask|[be]os|sep|per)_token)[\w-]*token"  # but not a transformer's
_SHORTEST = 6  # shorter text turns up in messages by chance
_ROUNDS = 200_000  # stored hashes depend on it

_seen: dict[str, str] = {}  # each secret that this process has used, and what is shown for it


class Secret(str):
    """Reads as the text that may be shown, so it cannot leak by accident. Only `revealed` gives its value."""

    value: object = None

    @classmethod
    def of(cls, shown: str, value: object) -> "Secret":
        secret = cls(shown)
        secret.value = value
        return secret

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and (str(self), self.value) == (str(other), other.value)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def redact(text: str) -> str:
    """Without the passwords and tokens that its form gives away."""
    for pattern in (_IN_URI, _AS_USER, _IN_QUERY):
        text = pattern.sub(lambda match: match[1] + _masked(match[2]), text)
    text = _QUOTED.sub(_entry, text)
    return _ASSIGNED.sub(_assignment, text)


def conceal(message: str) -> str:
    """For errors, which may quote a secret in any form: also without those that this process has used."""
    for value in sorted(_seen, key=len, reverse=True):
        message = message.replace(value, _seen[value])
    return redact(message)


def remember(text: str, shown: str | None = None) -> None:
    """From now on, `conceal` hides the passwords in this text and, given what is `shown` for it, all of it."""
    found = {
        part: MASK
        for match in (*_IN_URI.finditer(text), *_AS_USER.finditer(text))
        for part in (match[2], unquote(match[2]))
    }
    if shown is not None:
        found[text] = shown
        found |= {os.environ.get(name, ""): _variable(name) for name in variables_in(shown)}
    _seen.update({value: mask for value, mask in found.items() if len(value) >= _SHORTEST})


def guarded(value: Any, key: object = "") -> Any:
    """Plain data, with a `Secret` for each value that its form or its key gives away."""
    if isinstance(value, dict):
        return {name: guarded(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [guarded(item) for item in value]
    if value is None or isinstance(value, Secret):
        return value
    if _names_secret(str(key), str(value)):
        return Secret.of(_masked(str(value)), value)
    if isinstance(value, str) and (shown := redact(value)) != value:
        return Secret.of(shown, value)
    return value


def from_environment(text: str, names: list[str]) -> str:
    """A `Secret` that shows the variables' names in place of their values, if any of them is in the text."""
    by_value = {os.environ[name]: _variable(name) for name in names if os.environ.get(name)}
    pattern = "|".join(map(re.escape, sorted(by_value, key=len, reverse=True)))
    shown = re.sub(pattern, lambda match: by_value[match[0]], text) if by_value else text
    return text if shown == text else Secret.of(redact(shown), text)


def variables_in(shown: str) -> list[str]:
    return re.findall(_VARIABLE, shown)


def read_again(shown: str) -> Secret:
    """A stored secret, with the present values of its variables. Raises `KeyError` for one that is not set."""
    return Secret.of(shown, re.sub(_VARIABLE, lambda match: os.environ[match[1]], shown))


def revealed(value: Any) -> Any:
    def open_up(_: str, item: object) -> object:
        if not isinstance(item, Secret):
            return item
        remember(str(item.value), str(item))
        return item.value

    return mapped(open_up, value)


def mapped(change: Callable[[str, Any], object], value: Any, path: str = "") -> Any:
    """Nested dicts and lists, with `change(dotted key, value)` in place of each single value."""
    if isinstance(value, dict):
        return {key: mapped(change, item, f"{path}.{key}") for key, item in value.items()}
    if isinstance(value, list):
        return [mapped(change, item, f"{path}.{i}") for i, item in enumerate(value)]
    return change(path[1:], value)


def secrets_in(value: object, path: str = "") -> Iterator[tuple[str, Secret]]:
    if isinstance(value, Secret):
        yield path[1:], value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from secrets_in(item, f"{path}.{key}")


def salted(secret: Secret, like: str = "") -> str:
    """A slow hash, after its salt: a new one, or that of the hash `like`."""
    salt = like.partition(":")[0] or os.urandom(16).hex()
    hashed = hashlib.pbkdf2_hmac("sha256", str(secret.value).encode(), salt.encode(), _ROUNDS)
    return f"{salt}:{hashed.hex()}"


def _variable(name: str) -> str:
    return f"${{oc.env:{name}}}"


def _masked(value: str) -> str:
    return value if re.fullmatch(_VARIABLE, value) else MASK


def _entry(match: re.Match[str]) -> str:
    return match[1] + _masked(match[3]) if _names_secret(match[2], match[3]) else match[0]


def _assignment(match: re.Match[str]) -> str:
    key, value = match.groups()
    if _names_secret(key[:-1], value):
        return key + _masked(value)
    return key + _ASSIGNED.sub(_assignment, value)


def _names_secret(key: str, value: str) -> bool:
    if value.lower() in ("", "true", "false", "none", "null"):
        return False
    is_count = value.isdecimal() and len(value) < _SHORTEST
    return bool(re.fullmatch(_PASSWORD if is_count else f"{_PASSWORD}|{_TOKEN}", key, re.IGNORECASE))
