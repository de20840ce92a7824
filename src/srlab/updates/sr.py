"""Stochastic reconfiguration."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from srlab.updates.rule import Rule, Shift, State, Update, at_step, check_shift

if TYPE_CHECKING:
    from srlab.regression.step import Step


@dataclass(frozen=True, kw_only=True)
class SR(Rule):
    """delta = (S + shift)^-1 g on one batch. `shift` is a number or a schedule over steps."""

    shift: Shift = 1e-4

    def __post_init__(self) -> None:
        check_shift(self.shift)

    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        shifts = [at_step(self.shift, step.index)]
        return Update(step.problem().solve(shifts)[0], shifts), state
