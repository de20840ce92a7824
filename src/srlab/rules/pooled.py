"""Several batches as one cross-validated ridge regression. Not from the paper."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import check_count

_RELATIVE_SHIFTS = np.logspace(-11, 0, 23)  # of the largest eigenvalue


@dataclass(frozen=True, kw_only=True)
class Pooled(Rule):
    """One solve on `k` batches, at the shift that best predicts each chain or field left out."""

    k: int = 4
    diagonalises = True
    pools_batches = True
    objectives = ("minimum", "evolution")

    def __post_init__(self) -> None:
        check_count(self.k, "k")

    @property
    def n_batches(self) -> int:  # type: ignore[override]
        return self.k

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem = step.pooled(self.k)
        shifts = _RELATIVE_SHIFTS * problem.eigenvalues(diagonalise=True).max(initial=0.0)
        shift = shifts[problem.leave_out(shifts).argmin()] if shifts.any() else 0.0
        return Update(problem.solve(shift), [shift]), state
