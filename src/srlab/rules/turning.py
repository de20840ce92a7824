"""The default rule of an evolution in time."""

from dataclasses import dataclass

import numpy as np

from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update

_SHIFT, _MOMENTUM = 1e-5, 0.97
_RATE = 0.1  # of the angle's moving average
_HARMONIC = 2  # the angle is that of the strongest modes. The prior serves the weak ones, which turn faster.


@dataclass(frozen=True)
class Turning(Rule):
    """SR that shrinks towards the last velocity, turned on in the complex plane.

    An excitation of energy w turns as exp(-i w t), and always the same way. So a prior that only repeats the last
    velocity lags behind, in all the directions that one batch cannot fix.
    """

    objectives = ("evolution",)

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "angle": np.zeros(())}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, previous, angle = step.problem(), state["previous"], state["angle"]
        across, turn = step.times_i(previous), _HARMONIC * angle
        # Real parameters stay as they are.
        turned = previous + np.sin(turn) * across + (1 - np.cos(turn)) * step.times_i(across)
        direction = problem.solve(_SHIFT, prior=_MOMENTUM * turned)
        if across.any():
            (cosine, sine), *_ = np.linalg.lstsq(
                problem.predict(np.array([previous, across])).T, problem.target, rcond=None
            )
            angle = angle + _RATE * (np.arctan2(sine, abs(cosine)) - angle)
        update = Update(direction, [_SHIFT], notes={"angle": float(angle)})
        return update, {"previous": direction, "angle": angle}
