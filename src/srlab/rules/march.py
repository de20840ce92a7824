"""MARCH (Gu et al., arXiv:2507.02644)."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.rules.pieces import Metric, clip, within
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import Shift, at_step, check_fraction, check_max_step, check_shift

_CLIP = 5.0  # mean absolute deviations of the local energy
_FLOOR = 1e-8


@dataclass(frozen=True, kw_only=True)
class MARCH(Rule):
    """SPRING with a larger shift on the parameters whose updates fluctuate (Gu et al., arXiv:2507.02644).

        D = shift * diag(v)^(1/2)
        delta = (S + D)^-1 (g + momentum * D delta_last)
        v <- memory * v + (delta - delta_last)^2,      starting from 1

    Local energies are clipped at five times their mean deviation, which biases g where they have heavy tails. The start
    of v has units, so the best shift depends on those of the Hamiltonian.

    Args:
        shift: a number, zero or more, or a schedule: a function of the step's index.
        momentum: at least 0 and below 1.
        memory: at least 0 and below 1.
        max_step: as for `SPRING`. Its authors use a cap that decays, from between 0.1 and 1.

    Example:
        rule = srlab.MARCH(shift=1e-3, max_step=optax.cosine_decay_schedule(1.0, 100, 0.1))
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule).run(3)
    """

    shift: Shift = 1e-3
    momentum: float = 0.95
    memory: float = 0.995
    max_step: Shift | None = None

    def __post_init__(self) -> None:
        check_shift(self.shift)
        check_fraction(self.momentum, "momentum")
        check_fraction(self.memory, "memory")
        check_max_step(self.max_step)

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "fluctuation": np.ones(n_parameters)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, shift, previous = step.problem(), at_step(self.shift, step.index), state["previous"]
        metric = Metric(problem, 1 / (state["fluctuation"] ** 0.25 + _FLOOR))
        target = metric.centre(clip(problem.sample_targets, _CLIP))
        direction = metric.solve(shift, target=target, prior=self.momentum * previous)
        taken, notes = within(step, direction, self.max_step)
        fluctuation = self.memory * state["fluctuation"] + (direction - previous) ** 2
        return Update(taken, [shift], notes=notes), {"previous": direction, "fluctuation": fluctuation}
