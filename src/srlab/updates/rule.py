"""What every update rule is, and the one way to apply it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from srlab.errors import NumericalError, require

if TYPE_CHECKING:
    from srlab.regression.step import Step

_TOO_FAR = "The likely cause is too large a learning rate, or too small a shift."

Shift = float | Callable[[int], float]  # a number, or a schedule over steps
State = dict[str, np.ndarray]  # what a rule carries between steps; a checkpoint stores it as it is


@dataclass(frozen=True)
class Update:
    """A direction in real coordinates, for the optimizer to descend along, and how it was made."""

    direction: np.ndarray
    shifts: Sequence[float] | np.ndarray
    weights: Sequence[float] | np.ndarray = (1.0,)
    notes: dict[str, float] = field(default_factory=dict)

    def summary(self) -> dict[str, float]:
        return {
            "update_norm": float(np.linalg.norm(self.direction)),
            **{f"shift/{i}": float(shift) for i, shift in enumerate(self.shifts)},
            **{f"weight/{i}": float(weight) for i, weight in enumerate(self.weights)},
            **self.notes,
        }


class Rule(ABC):
    """A frozen dataclass of settings. Its fields are also the keys of the config's `update` section."""

    revision = 1
    diagonalises = False
    pools_batches = False

    @property
    def n_batches(self) -> int:
        """The paper's count of SR-equivalent updates in one step."""
        return 1

    def initial_state(self, n_parameters: int) -> State:
        return {}

    @abstractmethod
    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        """Pure, apart from drawing batches: `state` is left as it was."""


@np.errstate(over="ignore")  # a diverging run gets one clear error instead
def apply_rule(rule: Rule, step: "Step", state: State) -> tuple[Update, State]:
    """Raises `NumericalError` at the first value that is not finite."""
    step.diagonalises = rule.diagonalises or step.spectra is not None
    try:
        update, state = rule.update(step, state)
        if not np.isfinite(update.direction).all():
            raise NumericalError("the update is not finite")
    except NumericalError as error:
        cause = _TOO_FAR
        if step.index == 0:
            cause = "The likely cause is a model that overflows or vanishes at its starting parameters."
        raise NumericalError(f"step {step.index}: {error}. {cause}") from None
    if step.overflows(update.direction):
        raise NumericalError(
            f"step {step.index}: the amplitudes after this update are not finite. {_TOO_FAR}"
        )
    return update, state


def at_step(value: Shift, index: int, key: str = "shift") -> float:
    if not callable(value):
        return float(value)
    number = float(value(index))
    require(0 <= number < math.inf, key, f"its schedule gave {number} at step {index}")
    return number


def is_number(value: Any) -> bool:
    return not isinstance(value, bool) and (isinstance(value, Real) or getattr(value, "shape", None) == ())


def check_shift(shift: Any, key: str = "shift") -> None:
    valid = callable(shift) or (is_number(shift) and 0 <= shift < math.inf)
    require(valid, key, f"must be a finite number, zero or more (1e-4 is usual), not {shift!r}")


def check_fraction(value: Any, key: str) -> None:
    require(is_number(value) and 0 <= value < 1, key, f"must be at least 0 and below 1, not {value!r}")


def check_k(k: Any) -> None:
    require(isinstance(k, Integral) and int(k) >= 2, "k", f"must be a whole number, at least 2, not {k!r}")
