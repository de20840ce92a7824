"""What a search may vary, and how Optuna is told of it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

Params = dict[str, Any]  # any JSON value, by the name of its dimension
Label = str | float | bool | None


class Range(NamedTuple):
    """Both ends are included."""

    low: float
    high: float
    log: bool = False
    integer: bool = False


@dataclass(frozen=True)
class Choices:
    """JSON values, in no order."""

    values: Sequence[object]

    @property
    def labels(self) -> list[Label]:
        """Optuna holds only scalars, and tells them apart by ==, for which 1 is True."""
        labels = [
            value if isinstance(value, str | int | float | None) else _text(value) for value in self.values
        ]
        return labels if len(set(labels)) == len(labels) else [_text(value) for value in self.values]

    def label(self, value: object) -> Label:
        texts = [_text(choice) for choice in self.values]
        place = texts.index(_text(value)) if _text(value) in texts else self.values.index(value)
        return self.labels[place]

    def value(self, label: Label) -> object:
        return self.values[self.labels.index(label)]


Space = Mapping[str, Range | Choices]


def distributions(space: Space) -> dict[str, BaseDistribution]:
    return {key: _distribution(dimension) for key, dimension in space.items()}


def to_labels(space: Space, params: Params) -> Params:
    return params | {key: choices.label(params[key]) for key, choices in _choices(space).items()}


def to_values(space: Space, labels: Params) -> Params:
    return labels | {key: choices.value(labels[key]) for key, choices in _choices(space).items()}


def _choices(space: Space) -> dict[str, Choices]:
    return {key: dimension for key, dimension in space.items() if isinstance(dimension, Choices)}


def _distribution(dimension: Range | Choices) -> BaseDistribution:
    if isinstance(dimension, Choices):
        return CategoricalDistribution(dimension.labels)
    low, high, log, integer = dimension
    return IntDistribution(int(low), int(high), log) if integer else FloatDistribution(low, high, log)


def _text(value: object) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False)
