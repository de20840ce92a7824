"""One step of a rule, as the driver and the training stage both take it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srlab.regression.backends import Backend, default_backend
from srlab.regression.step import Step
from srlab.sampling.batch import MAIN, Batch, Source, Stream
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import Wavefunction
from srlab.updates.rule import Rule, State, Update, apply_rule


@dataclass(frozen=True)
class Taken:
    """What a step gave, and what it cost."""

    update: Update
    state: State
    psi: Wavefunction  # before the update
    batches: dict[Stream, Batch]
    n_solves: int
    seconds: dict[str, float]  # by phase

    @property
    def batch(self) -> Batch:
        return self.batches[MAIN]


def take_step(
    rule: Rule,
    state: State,
    psi: Wavefunction,
    source: Source,
    *,
    budget: int,
    index: int = 0,
    displacement: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
    backend: Backend | None = None,
) -> Taken:
    step = Step(psi, source, budget, index, displacement, backend=backend or default_backend())
    with step.stopwatch("other"):
        update, state = apply_rule(rule, step, state)
    check_chains(step.batch())
    return Taken(update, state, step.psi, step.batches, step.n_solves, dict(step.stopwatch.seconds))
