"""What srlab raises and warns, and how its messages are worded."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

_PASSWORDS = re.compile(r"(://[^/\s:]*:)[^\s]+(?=@)|((?:password|token)=)[^&\s]+", re.IGNORECASE)


class InputError(ValueError):
    """Bad input, found before any work is done. The command line exits with 2."""


class SettingError(InputError):
    """A bad value for one named setting."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


class RunError(RuntimeError):
    """A run could not finish. The command line exits with 1."""


class NumericalError(RunError, FloatingPointError):
    """A value that should be finite is not."""


class SamplingWarning(UserWarning):
    """The samples cannot be trusted, or carry no information."""


def require(condition: object, key: str, cause: str) -> None:
    if not condition:
        raise SettingError(key, cause)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A hint that names the nearest valid choice, or all of them when none is near."""
    choices = sorted(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(choices)}"


def redact(message: str) -> str:
    return _PASSWORDS.sub(lambda match: f"{match[1] or match[2]}***", message)


def redact_values(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: redact_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return [redact_values(item) for item in value]
    return redact(value) if isinstance(value, str) else value
