"""Training by the clock."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import optax


@dataclass
class Timer:
    """`logged` has the clock after each step that an earlier process took.

    Steps that a kill lost are taken again by that clock. They come out as they were logged, and are charged once.
    """

    logged: Mapping[int, float] = field(default_factory=dict)
    mark: float | None = None  # None while it stands
    _owed: float = 0.0  # seconds that ran since the last step, until it was stopped

    def start(self) -> None:
        self.mark = time.monotonic() if self.mark is None else self.mark

    def stop(self) -> None:
        self._owed, self.mark = self._owed + self._lap(), None

    def charged(self, step: int, seconds: float) -> float:
        """The clock after a step that began at `seconds`, and has just been taken."""
        spent, self._owed = self._owed + self._lap(), 0.0
        return self.logged.get(step, seconds + spent)

    def _lap(self) -> float:
        last, self.mark = self.mark, time.monotonic()
        return 0.0 if last is None else self.mark - last


def at_second(state: optax.OptState, seconds: float) -> optax.OptState:
    """With each schedule's count at these seconds. Other counts, such as Adam's, stay."""

    def is_schedule(part: object) -> bool:
        return type(part).__name__ in ("ScaleByScheduleState", "WrappedScheduleState", "WeightDecaySchedule")

    def moved(part: optax.OptState) -> optax.OptState:
        return part._replace(count=jnp.full_like(part.count, int(seconds))) if is_schedule(part) else part

    return jax.tree.map(moved, state, is_leaf=is_schedule)
