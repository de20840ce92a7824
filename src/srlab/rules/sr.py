"""Stochastic reconfiguration."""

from dataclasses import dataclass

from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import Shift, at_step, check_shift


@dataclass(frozen=True, kw_only=True)
class SR(Rule):
    """Stochastic reconfiguration on one batch: the update of `netket.driver.VMC_SR`.

        delta = (S + shift)^-1 g

    Args:
        shift: a number, zero or more, or a schedule: a function of the step's index.

    Example:
        rule = srlab.SR(shift=optax.linear_schedule(1e-2, 1e-4, 100))
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule).run(3)
    """

    shift: Shift = 1e-4
    objectives = ("minimum", "evolution")

    def __post_init__(self) -> None:
        check_shift(self.shift)

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        shift = at_step(self.shift, step.index)
        return Update(step.problem().solve(shift), [shift]), state
