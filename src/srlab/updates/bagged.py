"""Bagged SR."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.sampling.batch import candidate
from srlab.updates.rule import Rule, Shift, State, Update, at_step, check_k, check_shift

if TYPE_CHECKING:
    from srlab.regression.step import Step


@dataclass(frozen=True, kw_only=True)
class BaggedSR(Rule):
    """The mean of `k` SR updates on independent batches: the same bias, and 1/k of the variance."""

    shift: Shift = 1e-4
    k: int = 4

    def __post_init__(self) -> None:
        check_shift(self.shift)
        check_k(self.k)

    @property
    def n_batches(self) -> int:
        return self.k

    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        shift = at_step(self.shift, step.index)
        candidates = [step.problem(candidate(i)).solve([shift])[0] for i in range(self.k)]
        return Update(np.mean(candidates, axis=0), [shift] * self.k, [1 / self.k] * self.k), state
