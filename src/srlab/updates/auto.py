"""SPRING that steers its own shift and step size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.regression.step import Step
from srlab.updates.metric import Metric
from srlab.updates.pieces import cap, resized
from srlab.updates.rule import Rule, State, Update
from srlab.updates.settings import by_keyword
from srlab.updates.steering import cosine, curvature, overshoot, phase_unrest

if TYPE_CHECKING:
    from srlab.updates.metric import Rows

# None of these has the units of the Hamiltonian.
_MOMENTUM, _MOMENTUM_WITH_PHASES = 0.95, 0.8  # more would grow peaks that no chain visits
_MOMENTUM_DELAY = 2  # steps; the first updates are large and soon out of date
_FIRST_SHIFT, _SHIFT_RANGE = 1e-2, (1e-6, 1e3)
_SHIFT_SHARE, _SHIFT_RATE = 0.2, 0.1  # of the curvature
_PHASES_FIRST = 10.0  # or the amplitudes collapse onto a classical state before the signs are learned
_SETTLED = 1e-3  # the unrest below which psi counts as real
_LONGEST_STEP = 0.15  # root mean square change of log psi
_LONGEST_MOVE, _LONGEST_SHARE = 0.25, 0.03  # in the parameters, or of their norm if that is more
_GAIN_RANGE, _GAIN_RATE = (1e-3, 30.0), 0.05
_CLEAR_AGREEMENT, _HURRY = 0.5, 0.5  # above this cosine, the rate is far too small
_RETREAT = 0.2  # the power of a cap's factor that the gains keep
_YOUTH = 400  # steps
_FIRST_AIM = 0.06  # of the cosine; it fades, or noise would stall a long run
_FIRST_PULL = 0.2  # it fades, or it would shrink a determinant's orbitals without end
_PULL_WITH_PHASES = 0.3


@by_keyword
@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SPRING with no setting but the optimizer's learning rate, which it rescales. It is meant for `optax.sgd`.

    Each batch is held-out data for the last update. The shift follows the curvature that it finds along that update:

        shift -> 0.2 |A delta_last|^2 / |delta_last|^2

    The amplitude and the phase each get a gain on the learning rate, which rises while A delta_last agrees with y
    and falls when they oppose. A step changes log psi by at most 0.15, as a root mean square, and the parameters
    by at most 0.25 or 3% of their norm, whichever is more. Where a batch leaves them free, they drift towards zero.

    Example:
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=srlab.AutoSR()).run(3)
    """

    revision = 4

    def initial_state(self, n_parameters: int) -> State:
        return {"previous": np.zeros(n_parameters), "shift": np.array(_FIRST_SHIFT), "gains": np.ones(2)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, parameters, previous = step.problem(), step.parameters, state["previous"]
        values, youth = problem.sample_targets, 1 / (1 + step.index / _YOUTH)
        unrest = phase_unrest(values)
        shift = float(state["shift"]) or _FIRST_SHIFT  # a driver of revision 3 that took no step stored zero
        phases = unrest / (unrest + _SETTLED)
        momentum, share = _momentum(step.index, phases), youth * _FIRST_PULL + unrest * _PULL_WITH_PHASES
        pull = resized(parameters, share * float(np.linalg.norm(previous)))

        # Only the gains' ratio enters the solve, so the shift means the same at any learning rate.
        gains = (state["gains"] / [1 + _PHASES_FIRST * unrest, 1])[: values.shape[1]]
        metric = Metric(problem, np.ones_like(previous), gains / gains.max())
        target = metric.gains * metric.centre(values)
        direction = metric.solve(shift, target=target, prior=momentum * previous + (1 - momentum) * pull)
        with step.timed("steering"):
            move = step.displacement(gains.max() * direction)
            carried, change = metric.predict(np.stack([previous, move]))

        reach = max(_LONGEST_MOVE, _LONGEST_SHARE * float(np.linalg.norm(parameters)))
        scale = min(cap(change, _LONGEST_STEP), cap(move, reach))
        next_gains = state["gains"] * _common_factor(cosine(target, carried), youth * _FIRST_AIM, scale)
        if phases:
            next_gains[0] *= _amplitudes_factor(target, carried) ** phases
        following = {
            "previous": direction,  # a shortened one would lose the momentum, which ruins determinant states
            "shift": np.clip(_next_shift(shift, curvature(previous, carried)), *_SHIFT_RANGE),
            "gains": np.clip(next_gains, *_GAIN_RANGE),
        }
        notes = {"step_scale": scale, "momentum": momentum, "overshoot": overshoot(target, carried)}
        notes |= {f"gain/{channel}": float(gain) for channel, gain in enumerate(gains)}
        return Update(scale * gains.max() * direction, [shift], notes=notes), following


def _momentum(index: int, phases: float) -> float:
    full = (1 - phases) * _MOMENTUM + phases * _MOMENTUM_WITH_PHASES
    return min(full, index / (index + _MOMENTUM_DELAY))


def _next_shift(shift: float, found: float) -> float:
    """A running geometric mean, as one sample near a node can dominate a batch's curvature."""
    return shift * (_SHIFT_SHARE * found / shift) ** _SHIFT_RATE if found else shift


def _common_factor(agreement: float | None, aim: float, scale: float) -> float:
    """On both gains. Under a cap they only fall, since larger ones would not lengthen the step."""
    factor = 1.0
    if agreement is not None:
        factor = np.exp(_GAIN_RATE * (agreement - aim) + _HURRY * max(0, agreement - _CLEAR_AGREEMENT))
    return min(factor, 1) * scale**_RETREAT if scale < 1 else factor


def _amplitudes_factor(target: Rows, carried: Rows) -> float:
    """Above 1 if the last update agrees with this batch better in the amplitude than in the phase."""
    amplitude, phase = map(cosine, target.T, carried.T)
    return 1.0 if amplitude is None or phase is None else np.exp(_GAIN_RATE * (amplitude - phase))
