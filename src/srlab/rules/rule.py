"""What every update rule is, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.regression.step import Step

State = dict[str, np.ndarray]  # what a rule carries between steps; a checkpoint stores it as it is
ObjectiveKind = Literal["minimum", "evolution"]


@dataclass(frozen=True)
class Update:
    """A direction for the optimizer to descend along, and how it was made. Under `optax.sgd`,

        parameters <- parameters - rate * direction

    All but the direction is only logged. Lists, NumPy arrays and JAX arrays will all do.

    Args:
        direction: real, shape (P,).
        shifts: those that were used, logged as `shift/0`, `shift/1`, ...
        weights: each shift's share of the direction, logged as `weight/0`, `weight/1`, ...
        notes: more numbers to log, by name. A name that srlab logs itself, such as `energy`, is refused.

    Example:
        update = srlab.Update([0.3, -0.4], shifts=[1e-3], notes={"retries": 2})
        assert update.summary() == {"update_norm": 0.5, "shift/0": 1e-3, "weight/0": 1.0, "retries": 2}
    """

    direction: Float[np.ndarray, "P"]
    shifts: Sequence[float] | Float[np.ndarray, "k"] = ()
    weights: Sequence[float] | Float[np.ndarray, "k"] = (1.0,)
    notes: Mapping[str, float] = field(default_factory=dict)

    def summary(self) -> dict[str, float]:
        """What is logged, by name."""
        return {
            "update_norm": float(np.linalg.norm(self.direction)),
            **{f"shift/{i}": float(shift) for i, shift in enumerate(np.ravel(self.shifts))},
            **{f"weight/{i}": float(weight) for i, weight in enumerate(np.ravel(self.weights))},
            **self.notes,
        }


class Rule(ABC):
    """The base class of update rules. A rule holds its settings, and is a pure function of a step:

        update, state = rule.update(step, state)

    All that it remembers goes in `state`: a flat dict of named arrays or numbers, which checkpoints store. What it
    kept on `self` would be lost on resuming.

    Attributes:
        n_batches: the numbered batches that a step draws, 1 by default. Comparisons at equal samples count on it.
        revision: 1 by default. Raise it when the rule's results change, and stored ones are computed afresh.
        diagonalises: set it if the rule takes eigenvalues, cross-validates or solves at several shifts at once.
            The memory budget then leaves room for an eigendecomposition.
        pools_batches: set it if the rule uses `Step.pooled`, so that the memory plan is for the wider kernel.
        objectives: what the rule suits. By default that is only a "minimum", such as a ground state. Add "evolution" if
            it neither rescales nor clips its fit of the target, so that it can also follow a state in time.

    Example:
        from dataclasses import dataclass


        @dataclass(frozen=True, kw_only=True)
        class Halved(srlab.Rule):
            shift: float = 1e-3

            def update(self, step, state):
                delta = step.problem().solve([self.shift])[0]
                return srlab.Update(0.5 * delta, [self.shift]), state


        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=Halved()).run(3)
    """

    n_batches = 1
    revision = 1
    diagonalises = False
    pools_batches = False
    objectives: ClassVar[tuple[ObjectiveKind, ...]] = ("minimum",)

    def initial_state(self, n_parameters: int) -> State:
        """The state before the first step, with every name that it will ever have. Empty by default.

        Args:
            n_parameters: P, the number of real coordinates.
        """
        return {}

    @abstractmethod
    def update(self, step: Step, state: State) -> tuple[Update, State]:
        """This step's `Update`, and the next state.

        Args:
            step: a `Step`, which supplies the batches.
            state: the last state, as NumPy arrays. Leave it as it is, and return a new dict.
        """
