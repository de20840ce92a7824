"""SPRING that steers its own shift and step size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.errors import NumericalError
from srlab.regression.step import Step
from srlab.rules.pieces import Metric, cap, in_blocks, resized
from srlab.rules.rule import Rule, State, Update

if TYPE_CHECKING:
    from srlab.rules.pieces import Rows, Samples, Vector

# None of these has the units of the Hamiltonian.
_MOMENTUM, _MOMENTUM_WITH_PHASES = 0.95, 0.8  # more would grow peaks that no chain visits
_FIRST_SHIFT, _SHIFT_RANGE = 1e-2, (1e-6, 1e3)
_SHIFT_SHARE, _SHIFT_RATE = 0.2, 0.1  # of the curvature
_PHASES_FIRST = 10.0  # or the amplitudes collapse onto a classical state before the signs are learned
_SETTLED = 1e-3  # the unrest below which psi counts as real
_LONGEST_STEP = 0.15  # root mean square change of log psi
_LONGEST_MOVE, _LONGEST_SHARE = 0.25, 0.03  # in the parameters, or of their norm if that is more
_GAIN_RANGE, _GAIN_RATE = (1e-3, 30.0), 0.05
_RETREAT = 0.2  # the power of a cap's factor that the gain keeps
_FIRST_PULL, _PULL_STEPS = 0.2, 400  # it fades, or it would shrink a determinant's orbitals without end
_PULL_WITH_PHASES = 0.3
_YOUTH = 400  # steps, after which the signs count as learned and the fluctuations as known
_LATE_MOMENTUM_WITH_PHASES = 0.9
_MEMORY, _LEAST_FLUCTUATION = 0.995, 1e-4  # the latter is a share of the mean


@dataclass(frozen=True, kw_only=True)
class AutoSR(Rule):
    """SPRING with no setting but the optimizer's learning rate, which it rescales. It is meant for `optax.sgd`.

    Each batch is held-out data for the last update. The shift follows the curvature that it finds along that update:

        shift -> 0.2 |A delta_last|^2 / |delta_last|^2

    A gain on the learning rate rises while A delta_last agrees with y, and falls when they oppose. The amplitude
    waits for the phase. A step changes log psi by at most 0.15, as a root mean square, and the parameters by at most
    0.25 or 3% of their norm, whichever is more. Where a batch leaves them free, they drift towards zero.

    From step 400 to 800 it turns into a rule for long runs. The amplitude stops waiting, and as in `MARCH` the shift
    grows on the parameters whose updates fluctuate.

    Example:
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=srlab.AutoSR()).run(3)
    """

    revision = 5

    def initial_state(self, n_parameters: int) -> State:
        vectors = {name: np.zeros(n_parameters) for name in ("previous", "fluctuation")}
        return vectors | {"shift": np.array(_FIRST_SHIFT), "gains": np.ones(1)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        problem, parameters, previous = step.problem(), step.parameters, state["previous"]
        values = problem.sample_targets
        unrest, maturity = phase_unrest(values), float(np.clip(step.index / _YOUTH - 1, 0, 1))
        # Older revisions stored a shift of zero before the first step, and a gain for each channel.
        shift, gain = float(state["shift"]) or _FIRST_SHIFT, float(state["gains"].max())
        momentum, caution = _momentum(unrest, maturity), (1 - maturity) * unrest
        pull = resized(parameters, _pull(step.index, caution) * float(np.linalg.norm(previous)))

        # The gain stays out of the solve, so the shift means the same at any learning rate.
        weights = np.array([1 / (1 + _PHASES_FIRST * caution), 1])[: values.shape[1]]
        metric = Metric(problem, _scales(state["fluctuation"], step.blocks, maturity), weights)
        target = weights * metric.centre(values)
        direction = metric.solve(shift, target=target, prior=momentum * previous + (1 - momentum) * pull)
        with step.timed("steering"):
            move = step.displacement(gain * direction)
            carried, change = metric.predict(np.stack([previous, move]))

        reach = max(_LONGEST_MOVE, _LONGEST_SHARE * float(np.linalg.norm(parameters)))
        scale = min(cap(change, _LONGEST_STEP), cap(move, reach))
        following = {
            "previous": direction,  # a shortened one would lose the momentum, which ruins determinant states
            "fluctuation": _MEMORY * state["fluctuation"] + resized(direction - previous, 1.0) ** 2,
            "shift": np.clip(_next_shift(shift, curvature(previous / metric.scales, carried)), *_SHIFT_RANGE),
            "gains": np.clip([gain * _gain_factor(cosine(target, carried), scale)], *_GAIN_RANGE),
        }
        notes = {"step_scale": scale, "momentum": momentum, "overshoot": overshoot(target, carried)}
        notes |= {f"gain/{channel}": gain * float(weight) for channel, weight in enumerate(weights)}
        return Update(scale * gain * direction, [shift], notes=notes), following


def _momentum(unrest: float, maturity: float) -> float:
    phases = unrest / (unrest + _SETTLED)
    with_phases = (1 - maturity) * _MOMENTUM_WITH_PHASES + maturity * _LATE_MOMENTUM_WITH_PHASES
    return (1 - phases) * _MOMENTUM + phases * with_phases


def _scales(fluctuation: Vector, blocks: list[tuple[int, int]], maturity: float) -> Vector:
    """MARCH's, from each block's row and column means as in Adafactor. A dense layer then keeps its fast kernel."""
    if not (maturity and fluctuation.any()):
        return np.ones_like(fluctuation)
    floored = in_blocks(fluctuation / fluctuation.mean() + _LEAST_FLUCTUATION, blocks)
    found = [np.outer(block.mean(axis=1), block.mean(axis=0) / block.mean()).ravel() for block in floored]
    scales = np.concatenate(found) ** (-maturity / 4)
    return scales / np.exp(np.log(scales).mean())


def _pull(index: int, unrest: float) -> float:
    """The share of a step's length that goes to shrinking the parameters."""
    return _FIRST_PULL / (1 + index / _PULL_STEPS) + _PULL_WITH_PHASES * unrest


def _next_shift(shift: float, found: float) -> float:
    """A running geometric mean, as one sample near a node can dominate a batch's curvature."""
    return shift * (_SHIFT_SHARE * found / shift) ** _SHIFT_RATE if found else shift


def _gain_factor(agreement: float, scale: float) -> float:
    """Under a cap the gain only falls, since a larger one would not lengthen the step."""
    factor = float(np.exp(_GAIN_RATE * agreement))
    return min(factor, 1) * scale**_RETREAT if scale < 1 else factor


# What a fresh batch says of the last update. `target` is what it asks for, and `carried` what that update gives.


def curvature(update: Vector, carried: Rows) -> float:
    """The Rayleigh quotient of S along an update. Zero if the update is."""
    length, effect = _norms(update, carried)
    return (effect / length) ** 2 if length else 0.0


def overshoot(target: Rows, carried: Rows) -> float:
    """An update that fitted its batch's noise is too large on the next batch. Zero if either is."""
    wanted, given = _norms(target, carried)
    return given / wanted if wanted else 0.0


def cosine(target: Rows, carried: Rows) -> float:
    """Zero if either is."""
    wanted, given = _norms(target, carried)
    return float(np.vdot(target / wanted, carried / given)) if wanted and given else 0.0


def phase_unrest(values: Samples) -> float:
    """The imaginary over the real variance of the local energy, at most 1."""
    if values.shape[1] == 1:
        return 0.0
    real, imaginary = (values**2).sum(axis=0)
    return float(imaginary / real) if imaginary < real else 1.0


def _norms(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    norms = float(np.linalg.norm(first)), float(np.linalg.norm(second))
    if not np.isfinite(norms).all():
        raise NumericalError("the local energies or the last update's effect are not finite")
    return norms
