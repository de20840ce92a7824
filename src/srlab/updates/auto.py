"""SPRING that steers its own shift and step size."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.updates.metric import Metric
from srlab.updates.pieces import cap, with_momentum
from srlab.updates.rule import Rule, State, Update
from srlab.updates.settings import by_keyword
from srlab.updates.steering import gain_factors, overshoot, phases_first, steer_shift

# None of these has the units of the Hamiltonian.
_MOMENTUM = 0.93
_LONGEST_STEP = 0.1  # root mean square change of log psi
_OVERSHOOT = 1.2  # that the shift aims at
_FIRST_SHIFT, _SHIFT_RANGE, _SHIFT_RATE = 1e-2, (1e-6, 1e3), 0.2
_AGREEMENT = -0.03  # the cosine that a gain aims at; above zero, noise would stall a long run
_GAIN_RANGE, _GAIN_RATE = (0.03, 30.0), 0.15
_PHASES_FIRST = 10.0


@by_keyword
@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SPRING with no setting but the optimizer's learning rate, which it rescales. It is meant for `optax.sgd`.

    Each batch is held-out data for the last update. One that fitted noise is too large on it:

        overshoot = |A delta_last| / |gain * y|
        shift <- shift * (overshoot / 1.2)^0.2

    The amplitude and the phase each get a gain on the learning rate, which rises while A delta_last agrees with y
    and falls when they oppose. A step changes log psi by at most 0.1, as a root mean square.

    Example:
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=srlab.AutoSR()).run(3)
    """

    revision = 2

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "shift": np.array(_FIRST_SHIFT), "gains": np.ones(2)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, shift, previous = step.problem(), float(state["shift"]), state["previous"]
        values = problem.sample_targets
        gains = phases_first(state["gains"], values, _PHASES_FIRST)
        metric = Metric(problem, np.ones_like(previous), gains)
        target = gains * metric.centre(values)
        direction = with_momentum(metric, shift, _MOMENTUM, previous, target)
        with step.timed("steering"):
            carried, change = metric.predict(np.stack([previous, step.displacement(direction)]))
        scale, excess = cap(change, _LONGEST_STEP), overshoot(target, carried)
        next_shift = steer_shift(shift, excess, _OVERSHOOT, _SHIFT_RATE) if excess else shift
        factors = gain_factors(target, carried, _AGREEMENT, _GAIN_RATE)
        if scale < 1:  # a larger gain would not lengthen the step
            factors = np.minimum(factors, 1)
        next_gains = state["gains"].copy()
        next_gains[: len(gains)] *= factors
        following = {
            "previous": direction,  # a shortened one would lose the momentum, which ruins determinant states
            "shift": np.clip(next_shift, *_SHIFT_RANGE),
            "gains": np.clip(next_gains, *_GAIN_RANGE),
        }
        notes = {"overshoot": excess, "step_scale": scale}
        notes |= {f"gain/{channel}": float(gain) for channel, gain in enumerate(gains)}
        return Update(scale * direction, [shift], notes=notes), following
