"""SPRING with a shift that follows a running estimate of S."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srlab.regression.step import Step
from srlab.rules.pieces import Metric, in_blocks, resized, within
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import Shift, at_step, check_fraction, check_max_step, check_shift

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.rules.pieces import Vector

    Vectors = Float[np.ndarray, "m P"]
    Packed = Float[np.ndarray, "elements"]  # a square matrix for each short side, end to end
    Side = Float[np.ndarray, "n n"] | None

_QUANTILE, _LEAST_LEVEL = 0.9, 0.1  # of the curvatures, and of their mean where most are zero
_PROBES, _MEMORY = 16, 0.98
_STEPS_IN_A_BASIS = 10
_LONGEST_SIDE = 512


@dataclass(frozen=True, kw_only=True)
class WhitenedSR(Rule):
    """SPRING with a larger shift along the directions that change psi most.

        D = shift * (1 + F / f)
        delta = (S + D)^-1 (g + momentum * D delta_last)

    A batch smaller than P has many fits, and SPRING picks one that leans on those directions, so it learns the others
    slowly. F is a running estimate of S, diagonal in a Kronecker basis for each array of parameters, as in EKFAC
    (George et al., arXiv:1806.03884). A tenth of its eigenvalues are above f. Dense layers need their Jacobian here,
    so a step costs more than SPRING's, and much more where the layers are wide.

    Args:
        shift: a number, zero or more, or a schedule: a function of the step's index.
        momentum: at least 0 and below 1.
        max_step: as for `SPRING`.

    Example:
        rule = srlab.WhitenedSR(shift=1e-3, momentum=0.8)
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule).run(3)
    """

    shift: Shift = 1e-3
    momentum: float = 0.8
    max_step: Shift | None = None

    def __post_init__(self) -> None:
        check_shift(self.shift)
        check_fraction(self.momentum, "momentum")
        check_max_step(self.max_step)

    def initial_state(self, n_parameters: int) -> State:
        vectors = {name: np.zeros(n_parameters) for name in ("previous", "curvatures")}
        return vectors | {"moments": np.zeros(0), "axes": np.zeros(0)}  # their sizes depend on the blocks

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        blocks, shift = Blocks(step.blocks), at_step(self.shift, step.index)
        if not state["axes"].size:
            state = state | {"axes": blocks.identity(), "moments": 0 * blocks.identity()}
        axes, scales = state["axes"], _scales(state["curvatures"])
        problem = step.problem().in_bases(blocks.sides(axes))
        metric, previous = Metric(problem, scales), blocks.along(axes, state["previous"][None])[0]
        solution = metric.solve(
            shift, target=metric.centre(problem.sample_targets), prior=self.momentum * previous
        )
        with step.timed("whitening"):
            # Random sums of the rows have the covariance S.
            signs = np.random.default_rng(step.index).choice([-1, 1], (_PROBES, len(metric.problem.target)))
            found = np.vstack([solution, metric.problem.pull_back(signs) / scales])
            found = blocks.along(axes, found, back=True)
            learned = _learn(blocks, state, found[1:], step.index % _STEPS_IN_A_BASIS == 0)
        taken, notes = within(step, found[0], self.max_step)
        return Update(taken, [shift], notes=notes), learned | {"previous": found[0]}


def _scales(curvatures: Vector) -> Vector:
    level = max(np.quantile(curvatures, _QUANTILE), _LEAST_LEVEL * curvatures.mean())
    return (1 + curvatures / (level or 1)) ** -0.5


def _learn(blocks: Blocks, state: State, probes: Vectors, renews_axes: bool) -> State:
    """Every batch counts alike, as one sample near a node can outweigh a thousand steps."""
    probes = resized(probes, 1.0)
    moments = _MEMORY * state["moments"] + blocks.moments(probes)
    axes = blocks.axes(moments) if renews_axes else state["axes"]
    curvatures = _MEMORY * state["curvatures"] + (blocks.along(axes, probes) ** 2).sum(axis=0)
    return {"curvatures": curvatures, "moments": moments, "axes": axes}


@dataclass(frozen=True)
class Blocks:
    """Bases in which S is nearly diagonal: for each block of parameters, the principal axes of its gradients.

    They are those of Shampoo (Gupta, Koren and Singer, 2018). A side too long to diagonalise keeps its own axes.
    """

    shapes: list[tuple[int, int]]

    def identity(self) -> Packed:
        return _pack([np.eye(n) for shape in self.shapes for n in shape if _is_short(n)])

    def moments(self, gradients: Vectors) -> Packed:
        """The sums of G G^T and of G^T G over each block's gradients G."""
        blocks = in_blocks(gradients, self.shapes)
        sides = [side for block in blocks for side in (block, block.swapaxes(1, 2))]
        return _pack([np.tensordot(g, g, ([0, 2], [0, 2])) for g in sides if _is_short(g.shape[1])])

    def axes(self, moments: Packed) -> Packed:
        return _pack([np.linalg.eigh(m)[1] for pair in self.sides(moments) for m in pair if m is not None])

    def sides(self, packed: Packed) -> list[tuple[Side, Side]]:
        lengths = np.ravel(self.shapes)
        parts = np.split(packed, np.cumsum([n * n * _is_short(n) for n in lengths])[:-1])
        found = [part.reshape(n, n) if part.size else None for part, n in zip(parts, lengths, strict=True)]
        return list(zip(found[::2], found[1::2], strict=True))

    def along(self, axes: Packed, vectors: Vectors, *, back: bool = False) -> Vectors:
        """Their components along `axes` or, with `back`, the vectors that have these components."""
        turned = []
        for block, (left, right) in zip(in_blocks(vectors, self.shapes), self.sides(axes), strict=True):
            block = block if left is None else (left if back else left.T) @ block
            block = block if right is None else block @ (right.T if back else right)
            turned.append(block.reshape(len(vectors), -1))
        return np.concatenate(turned, axis=1)


def _is_short(n: int) -> bool:
    return 1 < n <= _LONGEST_SIDE


def _pack(matrices: list[np.ndarray]) -> Packed:
    return np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])
