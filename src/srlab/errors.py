"""What srlab raises and warns, and how its messages are worded."""

import difflib
from collections.abc import Iterable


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
