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
    mark: float = field(default_factory=lambda: time.monotonic())

    def charged(self, step: int, seconds: float) -> float:
        """The clock after a step that began at `seconds`, and has just been taken."""
        last, self.mark = self.mark, time.monotonic()
        return self.logged.get(step, seconds + self.mark - last)


def at_second(state: optax.OptState, seconds: float) -> optax.OptState:
    """With each schedule's count at these seconds. Other counts, such as Adam's, stay."""

    def is_schedule(part: object) -> bool:
        return type(part).__name__ in ("ScaleByScheduleState", "WrappedScheduleState")

    def moved(part: optax.OptState) -> optax.OptState:
        return part._replace(count=jnp.full_like(part.count, int(seconds))) if is_schedule(part) else part

    return jax.tree.map(moved, state, is_leaf=is_schedule)
