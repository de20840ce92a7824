"""SPRING (Goldshlager, Abrahamsen and Lin, 2024)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.updates.rule import Rule, Shift, State, Update, at_step, check_fraction, check_shift

if TYPE_CHECKING:
    from srlab.regression.step import Step


@dataclass(frozen=True, kw_only=True)
class SPRING(Rule):
    """SR that shrinks towards the last update: delta = (S + shift)^-1 (g + shift momentum delta_last)."""

    shift: Shift = 1e-4
    momentum: float = 0.9

    def __post_init__(self) -> None:
        check_shift(self.shift)
        check_fraction(self.momentum, "momentum")

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters)}

    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        shifts = [at_step(self.shift, step.index)]
        direction = step.problem().solve(shifts, self.momentum * state["previous"])[0]
        return Update(direction, shifts), {"previous": direction}
