"""SPRING with its shift steered as Levenberg and Marquardt steer their damping."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.updates.rule import Rule, State, Update

if TYPE_CHECKING:
    from srlab.regression.step import Step

_MOMENTUM = 0.9
_TARGET = 0.5
_FIRST_SHIFT = 1e-2
_SHIFT_RANGE = (1e-9, 1e3)
_RETRIES = 6


@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """A rule with nothing to tune but the learning rate."""

    def _initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "shift": np.array(_FIRST_SHIFT)}

    def _update(self, step: "Step", state: State) -> tuple[Update, State]:
        shift, prior = float(state["shift"]), _MOMENTUM * state["previous"]
        for retries in range(_RETRIES + 1):
            direction = step.problem().solve([shift], prior)[0]
            rho = step.nonlinearity(direction)
            if rho <= 3 * _TARGET or retries == _RETRIES:
                break
            shift, prior = 4 * shift, prior / 2
        following = np.clip(shift * np.clip(np.sqrt(rho / _TARGET), 0.6, 2.0), *_SHIFT_RANGE)
        update = Update(direction, [shift], notes={"nonlinearity": min(rho, 1e30), "retries": retries})
        return update, {"previous": direction, "shift": np.array(following)}
