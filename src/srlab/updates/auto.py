"""SPRING that steers its own shift, momentum and step size."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.updates.metric import Metric
from srlab.updates.pieces import cap, resized
from srlab.updates.rule import Rule, State, Update
from srlab.updates.settings import by_keyword
from srlab.updates.steering import gain_factors, overshoot, phase_unrest, steer_shift

# None of these has the units of the Hamiltonian.
_MOMENTUM, _MOMENTUM_WITH_PHASES = 0.95, 0.8
_FIRST_SHIFT, _FIRST_SHIFT_WITH_PHASES = 1e-3, 0.3  # a large one breaks symmetries that mend only slowly
_SETTLED = 1e-3  # the unrest below which psi counts as real
_PHASES_FIRST = 10.0  # or the amplitudes collapse onto a classical state before the signs are learned
_LONGEST_STEP = 0.1  # root mean square change of log psi
_LONGEST_MOVE, _LONGEST_SHARE = 0.3, 0.03  # in the parameters, or of their norm if that is more
_SHIFT_RANGE, _SHIFT_RATE = (1e-6, 1e3), 0.2
_GAIN_RANGE, _GAIN_RATE = (0.03, 30.0), 0.05
_YOUTH = 400  # steps
_FIRST_AGREEMENT, _LAST_AGREEMENT = 0.05, -0.02  # above zero for ever, noise would stall a long run
_FIRST_PULL = 0.15  # it fades, or it would shrink a determinant's orbitals without end


@by_keyword
@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SPRING with no setting but the optimizer's learning rate, which it rescales. It is meant for `optax.sgd`.

    Each batch is held-out data for the last update. One that fitted noise is too large on it:

        overshoot = |A delta_last| / |gain * y|
        shift <- shift * (overshoot / aim)^0.2,      aim = about 1

    The amplitude and the phase each get a gain on the learning rate, which rises while A delta_last agrees with y
    and falls when they oppose. A step changes log psi by at most 0.1, as a root mean square, and the parameters
    by at most 0.3 or 3% of their norm, whichever is more. Where a batch leaves them free, they drift towards zero.

    Example:
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=srlab.AutoSR()).run(3)
    """

    revision = 3

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "shift": np.array(0.0), "gains": np.ones(2)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, parameters, previous = step.problem(), step.parameters, state["previous"]
        values, youth = problem.sample_targets, 1 / (1 + step.index / _YOUTH)
        unrest = phase_unrest(values)
        gains = (state["gains"] / [1 + _PHASES_FIRST * unrest, 1])[: values.shape[1]]
        momentum, first_shift = _momentum_and_first_shift(unrest)
        shift = float(state["shift"]) or first_shift  # it is zero until a batch has been seen
        pull = resized(parameters, youth * _FIRST_PULL * float(np.linalg.norm(previous)))

        metric = Metric(problem, np.ones_like(previous), gains)
        target = gains * metric.centre(values)
        direction = metric.solve(shift, target=target, prior=momentum * previous + (1 - momentum) * pull)
        with step.timed("steering"):
            move = step.displacement(direction)
            carried, change = metric.predict(np.stack([previous, move]))

        scale, excess = cap(change, _LONGEST_STEP), overshoot(target, carried)
        aim = _allowed_overshoot(scale * float(np.linalg.norm(move)))
        next_shift = steer_shift(shift, excess, aim, _SHIFT_RATE) if excess else shift
        reach = max(_LONGEST_MOVE, _LONGEST_SHARE * float(np.linalg.norm(parameters)))
        scale = min(scale, cap(move, reach))  # after the aim, so that a long move still raises the shift
        agreement = youth * _FIRST_AGREEMENT + (1 - youth) * _LAST_AGREEMENT
        factors = gain_factors(target, carried, agreement, _GAIN_RATE)
        if scale < 1:  # a larger gain would not lengthen the step
            factors = np.minimum(factors, 1)
        next_gains = state["gains"].copy()
        next_gains[: len(gains)] *= factors
        following = {
            "previous": direction,  # a shortened one would lose the momentum, which ruins determinant states
            "shift": np.clip(next_shift, *_SHIFT_RANGE),
            "gains": np.clip(next_gains, *_GAIN_RANGE),
        }
        notes = {"overshoot": excess, "step_scale": scale, "momentum": momentum}
        notes |= {f"gain/{channel}": float(gain) for channel, gain in enumerate(gains)}
        return Update(scale * direction, [shift], notes=notes), following


def _momentum_and_first_shift(unrest: float) -> tuple[float, float]:
    phases = unrest / (unrest + _SETTLED)
    momentum = (1 - phases) * _MOMENTUM + phases * _MOMENTUM_WITH_PHASES
    return momentum, _FIRST_SHIFT ** (1 - phases) * _FIRST_SHIFT_WITH_PHASES**phases


def _allowed_overshoot(length: float) -> float:
    """The noise of short moves averages out. That of long ones does lasting harm to what no chain visits."""
    return min(1.5, 0.95 * (0.15 / length) ** 0.15) if length else 1.5
