"""Several shifts on one shared batch: the ablation's control for MS-SR's independent batches."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.sampling.batch import WEIGHT_FIT
from srlab.updates.rule import Rule, State, Update
from srlab.updates.stacking import error_gram, held_out_weights

if TYPE_CHECKING:
    from srlab.regression.step import Step


@dataclass(frozen=True, kw_only=True)
class SharedBatch(Rule):
    """Weights are fitted on a separate batch or, with `split`, on the last quarter of the shared one."""

    shifts: tuple[float, ...]
    stacked: bool
    split: bool = False
    diagonalises = True

    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        if self.split:
            fitting, rest = step.batch().split(fitting_samples(step.batch().n_samples))
        problem = step.problem_of("shared_fit", fitting) if self.split else step.problem()
        candidates = problem.solve(self.shifts)
        weights = np.full(len(candidates), 1 / len(candidates))
        if self.stacked:
            unseen = (
                step.problem_of("shared_rest", rest, solved=False)
                if self.split
                else step.held_out(WEIGHT_FIT)
            )
            weights = held_out_weights(error_gram(unseen.predict(candidates), unseen.target))
        return Update(weights @ candidates, self.shifts, weights), state


def fitting_samples(n_samples: int) -> int:
    """Three quarters, rounded down to a multiple of 16: the paper's 6,144 of 8,192 and 4,496 of 6,000."""
    return 3 * n_samples // 64 * 16 or 3 * n_samples // 4
