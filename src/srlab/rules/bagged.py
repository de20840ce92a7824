"""Bagged SR."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import Shift, at_step, check_count, check_shift


@dataclass(frozen=True, kw_only=True)
class BaggedSR(Rule):
    """The mean of `k` SR updates on independent batches: the same bias, and 1/k of the variance.

        delta = mean over batches i of (S_i + shift)^-1 g_i

    Args:
        shift: a number, zero or more, or a schedule: a function of the step's index.
        k: batches a step, at least 2.

    Example:
        rule = srlab.BaggedSR(shift=1e-3, k=2)
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule).run(3)
    """

    shift: Shift = 1e-4
    k: int = 4
    objectives = ("minimum", "evolution")

    def __post_init__(self) -> None:
        check_shift(self.shift)
        check_count(self.k, "k")

    @property
    def n_batches(self) -> int:  # type: ignore[override]
        return self.k

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        shift = at_step(self.shift, step.index)
        candidates = [step.problem(i).solve(shift) for i in range(self.k)]
        return Update(np.mean(candidates, axis=0), [shift] * self.k, [1 / self.k] * self.k), state
