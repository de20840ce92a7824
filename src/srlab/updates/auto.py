"""SPRING with its shift steered as Levenberg and Marquardt steer their damping."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.updates.rule import Rule, State, Update

if TYPE_CHECKING:
    from srlab.regression.step import Step

# None of these has the units of the Hamiltonian.
_PRIOR = 0.65  # SPRING's momentum, which acts where the batch says nothing
_INERTIA = 0.3  # heavy-ball momentum, which also speeds up the slow modes that the batch does see
_LONGEST_STEP = 0.2  # root mean square change of log psi
_TARGET = 0.3  # nonlinearity
_GAIN = 0.2
_FIRST_SHIFT = 1e-2
_SHIFT_RANGE = (1e-9, 1e3)
_RETRIES = 6


@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SR with momentum and no setting but the optimizer's learning rate.

    The shift follows the nonlinearity rho = |real change of log psi - linear prediction| / |prediction|:
    it shrinks while the network keeps to its linearisation, and grows when it does not. A step with
    three times the target rho is solved again at four times the shift. Meant for `optax.sgd`.
    """

    def _initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "shift": np.array(_FIRST_SHIFT)}

    def _update(self, step: "Step", state: State) -> tuple[Update, State]:
        shift, previous = float(state["shift"]), state["previous"]
        for retries in range(_RETRIES + 1):
            direction = step.problem().solve([shift], _PRIOR * previous)[0]
            if not direction.any():
                return Update(direction, [shift]), state | {"previous": direction}
            direction = direction + _INERTIA * previous
            scale = _LONGEST_STEP / max(_LONGEST_STEP, step.length(direction))
            direction = scale * direction
            rho = step.nonlinearity(direction)
            if rho <= 3 * _TARGET or retries == _RETRIES:
                break
            shift, previous = 4 * shift, previous / 2
        following = np.clip(shift * np.clip((rho / _TARGET) ** _GAIN, 0.6, 2.0), *_SHIFT_RANGE)
        notes = {"nonlinearity": min(rho, 1e30), "retries": retries, "step_scale": scale}
        return Update(direction, [shift], notes=notes), {"previous": direction, "shift": np.array(following)}
