"""SPRING (Goldshlager, Abrahamsen and Lin, 2024)."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.rules.pieces import within
from srlab.rules.rule import ObjectiveKind, Rule, State, Update
from srlab.rules.settings import Shift, at_step, check_fraction, check_max_step, check_shift


@dataclass(frozen=True, kw_only=True)
class SPRING(Rule):
    """SR that shrinks towards the last update (Goldshlager, Abrahamsen and Lin, 2024).

        delta = (S + shift)^-1 (g + shift * momentum * delta_last)

    Args:
        shift: a number, zero or more, or a schedule: a function of the step's index.
        momentum: at least 0 and below 1, or a schedule.
        max_step: a cap on the norm of the parameters' change under `optax.sgd`, or a schedule. delta_last is not
            shortened. The published settings are `shift=1e-3, momentum=0.99, max_step=1e-3**0.5`.

    Example:
        rule = srlab.SPRING(shift=1e-3, momentum=0.8)
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule).run(3)
    """

    shift: Shift = 1e-4
    momentum: Shift = 0.9
    max_step: Shift | None = None

    def __post_init__(self) -> None:
        check_shift(self.shift)
        check_max_step(self.max_step)
        if not callable(self.momentum):
            check_fraction(self.momentum, "momentum")

    @property
    def objectives(self) -> tuple[ObjectiveKind, ...]:  # type: ignore[override]
        return ("minimum", "evolution") if self.max_step is None else ("minimum",)

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        shift = at_step(self.shift, step.index)
        momentum = at_step(self.momentum, step.index, "momentum")
        check_fraction(momentum, "momentum")
        direction = step.problem().solve(shift, prior=momentum * state["previous"])
        taken, notes = within(step, direction, self.max_step)
        return Update(taken, [shift], notes=notes), {"previous": direction}
