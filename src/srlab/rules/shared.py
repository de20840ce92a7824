"""Several shifts on one shared batch: the ablation's control for MS-SR's independent batches."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update
from srlab.rules.stacking import error_gram, held_out_weights


@dataclass(frozen=True, kw_only=True)
class SharedBatch(Rule):
    """Weights are fitted on a separate batch or, with `split`, on the last quarter of the shared one."""

    shifts: tuple[float, ...]
    stacked: bool
    split: bool = False
    diagonalises = True

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, rest = step.problem(), None
        if self.split:
            problem, rest = problem.split(fitting_samples(len(problem.sample_targets)))
        candidates = problem.solve(self.shifts)
        weights = np.full(len(candidates), 1 / len(candidates))
        if self.stacked:
            weights = held_out_weights(error_gram(rest or step.held_out(), candidates))
        return Update(weights @ candidates, self.shifts, weights), state


def fitting_samples(n_samples: int) -> int:
    """Three quarters, rounded down to a multiple of 16: the paper's 6,144 of 8,192 and 4,496 of 6,000."""
    return 3 * n_samples // 64 * 16 or 3 * n_samples // 4
