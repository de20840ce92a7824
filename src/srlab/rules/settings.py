"""The settings that rules share, and their checks."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import TypeGuard

from srlab.errors import require

Shift = float | Callable[[int], float]  # a number, or a schedule over steps


def at_step(value: Shift, index: int, key: str = "shift") -> float:
    if not callable(value):
        return float(value)
    number = float(value(index))
    require(0 <= number < math.inf, key, f"its schedule gave {number} at step {index}")
    return number


def is_number(value: object) -> TypeGuard[float]:
    return not isinstance(value, bool) and (isinstance(value, Real) or getattr(value, "shape", None) == ())


def check_shift(shift: object, key: str = "shift") -> None:
    valid = callable(shift) or (is_number(shift) and 0 <= shift < math.inf)
    require(valid, key, f"must be a finite number, zero or more (1e-4 is usual), not {shift!r}")


def check_fraction(value: object, key: str) -> None:
    require(is_number(value) and 0 <= value < 1, key, f"must be at least 0 and below 1, not {value!r}")


def check_positive(value: object, key: str) -> None:
    require(is_number(value) and 0 < value < math.inf, key, f"must be a positive number, not {value!r}")


def check_max_step(value: object) -> None:
    if value is not None and not callable(value):
        check_positive(value, "max_step")


def check_count(value: object, key: str, least: int = 2) -> None:
    valid = isinstance(value, Integral) and int(value) >= least
    require(valid, key, f"must be a whole number, at least {least}, not {value!r}")
