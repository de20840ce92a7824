"""SPRING that steers its own shift, step size and metric."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srlab.updates.rule import Rule, State, Update

if TYPE_CHECKING:
    from srlab.regression.step import Step
    from srlab.regression.weighted import Weighted

# None of these has the units of the Hamiltonian. Pairs are for the amplitude and the phase.
_MOMENTUM = 0.93
_CLIP = 5.0  # mean absolute deviations of the local energy
_LONGEST_STEP = 0.1  # root mean square change of log psi
_TARGET = 0.7  # nonlinearity
_RETRIES = 6
_FIRST_SHIFT, _SHIFT_RANGE, _SHIFT_RATE = 1e-2, (1e-9, 1e3), 0.2
_FIRST_GAINS, _GAIN_RANGE, _GAIN_RATE = (1.0, 4.0), (0.1, (3.0, 4.0)), 0.07
_AGREEMENT = 0.03  # the cosine that a gain aims at; above zero, so that it falls where noise dominates
_PHASES_FIRST = 5.0
_CURVATURE_EVERY, _CURVATURE_MEMORY, _CURVATURE_FLOOR = 8, 2 / 3, 1e-3


class _Attempt(NamedTuple):
    direction: np.ndarray
    correction: np.ndarray
    nonlinearity: float
    step_scale: float


@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SR with momentum and no setting but the optimizer's learning rate. Meant for `optax.sgd`.

    The shift follows how far log psi departs from its linear prediction over a step, and the step is
    corrected for that departure. The amplitude and the phase each get a gain on the learning rate, which
    rises while consecutive steps agree and falls when they oscillate.
    """

    def initial_state(self, n_parameters: int) -> State:
        return {
            "previous": np.zeros(n_parameters),
            "shift": np.array(_FIRST_SHIFT),
            "gains": np.array(_FIRST_GAINS),
            "curvature": np.zeros(n_parameters),
        }

    def update(self, step: "Step", state: State) -> tuple[Update, State]:
        batch, shift = step.batch(), float(state["shift"])
        values = _clipped(step.targets(batch), batch.n_groups)
        gains = _phases_first(state["gains"], values)
        problem = step.weighted(gains, _scales(state["curvature"]))
        if problem.problem.is_degenerate():
            nothing = np.zeros_like(state["previous"])
            return Update(nothing, [shift]), state | {"previous": nothing}
        with step.stopwatch("steering"):
            target, carried = problem.centre(values), problem.predict(state["previous"])
            for retries in range(_RETRIES + 1):
                momentum = _MOMENTUM / 2**retries
                wanted = gains * target - momentum * carried
                attempt = _attempt(step, problem, shift, wanted, momentum * state["previous"])
                if attempt.nonlinearity <= 3 * _TARGET or retries == _RETRIES:
                    break
                shift *= 4
            factor = np.clip((attempt.nonlinearity / _TARGET) ** _SHIFT_RATE, 0.6, 2.0)
            following = {
                "previous": attempt.direction,
                "shift": np.array(np.clip(shift * factor, *_SHIFT_RANGE)),
                "gains": _steered(state["gains"], target, carried),
                "curvature": _averaged(state["curvature"], problem, step.index),
            }
        notes = {"nonlinearity": attempt.nonlinearity, "retries": retries, "step_scale": attempt.step_scale}
        notes |= {f"gain/{channel}": float(gain) for channel, gain in enumerate(gains)}
        return Update(attempt.direction + attempt.correction, [shift], notes=notes), following


def _attempt(
    step: "Step", problem: "Weighted", shift: float, wanted: np.ndarray, prior: np.ndarray
) -> _Attempt:
    solve = problem.solver(shift)
    direction = prior + solve(wanted)
    move = step.displacement(direction)
    predicted = problem.predict(move)
    if not predicted.any():
        return _Attempt(direction, 0 * direction, 0.0, 1.0)
    rate = -(move @ direction) / (direction @ direction)
    scale = min(1.0, _LONGEST_STEP / float(np.linalg.norm(predicted)))
    direction, correction = scale * direction, 0 * direction
    taken = move if scale == 1 else step.displacement(direction)
    is_sgd = np.linalg.norm(taken + rate * direction) <= 1e-3 * np.linalg.norm(taken)
    move, predicted = (scale * move, scale * predicted) if is_sgd else (taken, problem.predict(taken))
    error = problem.departure(move, predicted)
    nonlinearity = float(np.linalg.norm(error) / np.linalg.norm(predicted))
    if is_sgd and nonlinearity <= 3 * _TARGET and error.any():  # other optimizers would distort a correction
        correction = solve(error) / rate
        correction /= max(1.0, np.linalg.norm(correction) / np.linalg.norm(direction))
    return _Attempt(direction, correction, nonlinearity if nonlinearity < 1e30 else 1e30, scale)


def _clipped(values: np.ndarray, n_groups: int) -> np.ndarray:
    """Targets (samples, channels) about their group's mean, with outliers pulled in."""
    grouped = values.reshape(n_groups, -1, values.shape[1])
    centred = (grouped - grouped.mean(axis=1, keepdims=True)).reshape(values.shape)
    sizes = np.linalg.norm(centred, axis=1, keepdims=True)
    limit = _CLIP * sizes.mean()
    return centred * np.divide(limit, sizes, out=np.ones_like(sizes), where=sizes > limit)


def _phases_first(gains: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Amplitudes wait while the phases are unsettled, or they collapse onto a classical state."""
    if values.shape[1] == 1:
        return gains[:1]
    real, imaginary = (values**2).sum(axis=0)
    unsettled = imaginary / real if imaginary < real else 1.0
    return gains / [1 + _PHASES_FIRST * unsettled, 1]


def _steered(gains: np.ndarray, target: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """By the cosine between what this batch asks for and what the last step did."""
    norms = np.linalg.norm(target, axis=0) * np.linalg.norm(carried, axis=0)
    cosines = np.full(len(gains), _AGREEMENT)
    np.divide((target * carried).sum(axis=0), norms, out=cosines[: len(norms)], where=norms > 0)
    return np.clip(gains * np.exp(_GAIN_RATE * (cosines - _AGREEMENT)), *_GAIN_RANGE)


def _averaged(curvature: np.ndarray, problem: "Weighted", index: int) -> np.ndarray:
    if index % _CURVATURE_EVERY:
        return curvature
    fresh = problem.curvature(index)
    return _CURVATURE_MEMORY * curvature + (1 - _CURVATURE_MEMORY) * fresh / fresh.mean()


def _scales(curvature: np.ndarray) -> np.ndarray:
    """Half-way, in logarithm, to equal curvature in every parameter. The trace of S stays as it is."""
    if not curvature.any():
        return np.ones_like(curvature)
    squares = (curvature / curvature.mean() + _CURVATURE_FLOOR) ** -0.5
    return np.sqrt(squares / np.average(squares, weights=curvature))
