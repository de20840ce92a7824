"""SPRING that steers its own shift, step size and metric."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.updates.metric import Metric, equalising_scales, phases_first, running_curvature, steer_gains
from srlab.updates.pieces import capped_move, clip, departure, second_order, steer_shift, with_momentum
from srlab.updates.rule import Rule, State, Update
from srlab.updates.settings import by_keyword

# None of these has the units of the Hamiltonian. Pairs are for the amplitude and the phase.
_MOMENTUM = 0.93
_CLIP = 5.0  # mean absolute deviations of the local energy
_LONGEST_STEP = 0.1  # root mean square change of log psi
_TARGET = 0.7  # nonlinearity
_TOLERATED, _RETRIES = 3 * _TARGET, 6
_FIRST_SHIFT, _SHIFT_RANGE, _SHIFT_RATE = 1e-2, (1e-9, 1e3), 0.2
_FIRST_GAINS, _GAIN_RANGE, _GAIN_RATE = (1.0, 4.0), (0.1, (3.0, 4.0)), 0.07
_AGREEMENT = 0.03  # the cosine that a gain aims at; above zero, so that it falls where noise dominates
_PHASES_FIRST = 5.0
_CURVATURE_EVERY, _CURVATURE_MEMORY, _CURVATURE_FLOOR = 8, 2 / 3, 1e-3


@by_keyword
@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SPRING with no setting but the optimizer's learning rate. It is meant for `optax.sgd`.

        rho = |real change of log psi - its linear prediction| / |that prediction|
        shift <- shift * (rho / 0.7)^0.2

    The step is capped, and corrected for that departure. The amplitude and the phase each get a gain on the
    learning rate, which rises while consecutive steps agree and falls when they oscillate. It can fail on
    determinant states, so compare it with `SPRING` there.

    Example:
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=srlab.AutoSR()).run(3)
    """

    def initial_state(self, n_parameters: int) -> State:
        return {
            "previous": np.zeros(n_parameters),
            "shift": np.array(_FIRST_SHIFT),
            "gains": np.array(_FIRST_GAINS),
            "curvature": np.zeros(n_parameters),
        }

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, shift, previous = step.problem(), float(state["shift"]), state["previous"]
        values = clip(problem.sample_targets, _CLIP)
        gains = phases_first(state["gains"], values, _PHASES_FIRST)
        metric = Metric(problem, equalising_scales(state["curvature"], _CURVATURE_FLOOR), gains)
        if metric.problem.is_degenerate():
            nothing = np.zeros_like(previous)
            return Update(nothing, [shift]), state | {"previous": nothing}
        with step.timed("steering"):
            target, carried = metric.centre(values), metric.predict(previous)
            for retries in range(_RETRIES + 1):
                momentum = _MOMENTUM / 2**retries
                direction = with_momentum(metric, shift, momentum, previous, gains * target, carried)
                move = capped_move(step, metric, direction, _LONGEST_STEP)
                error, nonlinearity = departure(metric, move)
                if nonlinearity <= _TOLERATED or retries == _RETRIES:
                    break
                shift *= 4
            correction = second_order(metric, shift, move, error) if nonlinearity <= _TOLERATED else 0.0
            next_shift = steer_shift(shift, nonlinearity, _TARGET, _SHIFT_RATE)
            next_gains = steer_gains(state["gains"], target, carried, _AGREEMENT, _GAIN_RATE)
            curvature = running_curvature(
                state["curvature"], metric, step.index, _CURVATURE_EVERY, _CURVATURE_MEMORY
            )
        following = {
            "previous": move.direction,
            "shift": np.clip(next_shift, *_SHIFT_RANGE),
            "gains": np.clip(next_gains, *_GAIN_RANGE),
            "curvature": curvature,
        }
        notes = {"nonlinearity": nonlinearity, "retries": retries, "step_scale": move.scale}
        notes |= {f"gain/{channel}": float(gain) for channel, gain in enumerate(gains)}
        return Update(move.direction + correction, [shift], notes=notes), following
