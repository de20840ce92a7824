"""Several batches as one cross-validated ridge regression. Not from the paper."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.sampling.batch import candidate, pool
from srlab.updates.rule import Rule, State, Update, check_k

if TYPE_CHECKING:
    from srlab.regression.step import Step

_RELATIVE_SHIFTS = np.logspace(-11, 0, 23)  # of the largest eigenvalue


@dataclass(frozen=True, kw_only=True)
class Pooled(Rule):
    """One solve on `k` batches, at the shift that best predicts each chain or field left out."""

    k: int = 4
    diagonalises = True
    pools_batches = True

    def __post_init__(self) -> None:
        check_k(self.k)

    @property
    def n_batches(self) -> int:
        return self.k

    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        batches = [step.batch(candidate(i)) for i in range(self.k)]
        pooled = pool(batches)
        problem = step.problem_of(("pooled", self.k), pooled)
        shifts = _RELATIVE_SHIFTS * problem.diagonalise().values.max(initial=0.0)
        best = 0
        if shifts.any():
            # A field is left out of all the batches at once.
            n_units = batches[0].n_groups if pooled.n_groups > 1 else pooled.n_units
            with step.stopwatch("leave_out"):
                best = int(step.leave_out_residuals(problem, n_units, shifts).mean(axis=0).argmin())
        return Update(problem.solve([shifts[best]])[0], [shifts[best]]), state
