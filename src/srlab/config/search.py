"""The section that says what a search over training settings varies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from srlab.config.coercion import Count, NonNegative, Positive
from srlab.config.stages import check_range
from srlab.errors import SettingError, require, suggestion

_FORMS = "must be a list of choices, or a range such as {low: 1e-6, high: 1e-2, log: true}"


class Span(NamedTuple):
    low: float
    high: float
    log: bool = False


Dimension = Span | list[object]


@dataclass(frozen=True)
class Search:
    n_trials: Count = 20
    wave: Count = 4
    shift: tuple[Positive, ...] = (1e-8, 1e-2)
    learning_rate: tuple[Positive, ...] = (1e-3, 1e-1)
    momentum: tuple[NonNegative, ...] = (0.5, 0.99)
    objective: Literal["energy", "variance"] = "energy"
    prune: bool = True
    space: dict[str, Any] | None = field(default=None, hash=False)
    n_seeds: Count = 1
    max_step: tuple[Positive, ...] | None = None

    def __post_init__(self) -> None:
        for key in ("shift", "learning_rate", "momentum"):
            check_range(getattr(self, key), key)
        if self.max_step is not None:
            check_range(self.max_step, "max_step")
        require(self.momentum[1] < 1, "momentum", "must stay below 1")
        self.dimensions()

    def dimensions(self) -> dict[str, Dimension]:
        """`space` by dotted config key, however its keys were nested. Null takes an inherited key out."""
        flat = _flat(self.space or {})
        return {key: _dimension(value, f"space.{key}") for key, value in flat.items() if value is not None}

    def named_ranges(self) -> dict[str, Span]:
        """Those that have keys of their own. Beside a `space`, only those that were changed count."""
        ranges = {name: getattr(self, name) for name in ("learning_rate", "shift", "momentum", "max_step")}
        return {
            name: Span(ends[0], ends[1], name != "momentum")
            for name, ends in ranges.items()
            if ends and (not self.dimensions() or ends != getattr(Search, name))
        }


def _flat(section: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """An override spells a dotted key as nested ones. They come later, and win."""
    flat: dict[str, object] = {}
    for name, value in section.items():
        key = prefix + name
        if not isinstance(value, dict) or set(Span._fields) & set(value):
            flat[key] = value
        else:
            for inner, new in _flat(value, f"{key}.").items():
                old = flat.get(inner)
                flat[inner] = old | new if isinstance(old, dict) and isinstance(new, dict) else new
    return flat


def _dimension(value: object, key: str) -> Dimension:
    if isinstance(value, dict):
        return _span(value, key)
    if not isinstance(value, list):
        raise SettingError(key, _FORMS)
    require(
        value and len(set(map(repr, value))) == len(value), key, "needs at least one choice, and none twice"
    )
    return value


def _span(section: Mapping[str, object], key: str) -> Span:
    for name in section:
        require(name in Span._fields, f"{key}.{name}", f"unknown key; {suggestion(name, Span._fields)}")
    low, high, log = section.get("low"), section.get("high"), section.get("log", False)
    if not (isinstance(low, int | float) and isinstance(high, int | float) and isinstance(log, bool)):
        raise SettingError(key, _FORMS)
    require(-math.inf < low <= high < math.inf, key, "needs finite ends, and low must not be above high")
    require(low > 0 or not log, key, "a logarithmic range must start above 0")
    return Span(low, high, log)
