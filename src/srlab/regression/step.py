"""All that an update rule may ask for. A rule's file can name `Step` without loading JAX."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from srlab.errors import InputError
from srlab.regression.arguments import real_array
from srlab.sampling.batch import WEIGHT_FIT, Batch, Stream, candidate, pool

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.regression.problem import Problem
    from srlab.regression.workspace import Workspace
    from srlab.sampling.wavefunction import Wavefunction

Displacement = Callable[[np.ndarray], np.ndarray]  # from a direction to the optimizer's move


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """The wave function at one step, as a rule sees it. srlab makes it and hands it to `Rule.update`.

    Each batch of samples is one ridge regression, a `Problem`. A batch is drawn when it is first asked for, from
    chains of its own that persist between steps. Parameters are P real coordinates: the leaves in tree order, a
    complex leaf as its real parts and then its imaginary parts.

    Example:
        class TwoBatches(srlab.Rule):
            n_batches = 2

            def update(self, step, state):
                shift = 1e-2 / (1 + step.index)
                first, second = step.problem(0).solve(shift), step.problem(1).solve(shift)
                return srlab.Update((first + second) / 2, [shift, shift], [0.5, 0.5]), state


        srlab.check_rule(TwoBatches())
    """

    _psi: Wavefunction
    _batch: Callable[[Stream], Batch]  # the same one whenever it is asked
    _problem: Callable[..., Problem]  # of a key, a batch and, if not the batch's, the number of units
    _work: Workspace
    _index: int = 0
    _displacement: Displacement = np.zeros_like

    @property
    def index(self) -> int:
        """The number of steps before this one."""
        return self._index

    @property
    def n_parameters(self) -> int:
        """P."""
        return self._psi.n_parameters

    @property
    def parameters(self) -> Float[np.ndarray, "P"]:
        """A copy of the parameters before this step, shape (P,)."""
        return self._psi.coordinates

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """The coordinates as consecutive matrices, one for each leaf: their rows and columns.

        The columns are the leaf's last axis. A complex leaf has its imaginary parts as further rows.
        """
        return self._psi.blocks

    def times_i(self, vector: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P"]:
        """The coordinates of i times its complex parameters, shape (P,). Its real parameters give zeros.

        Args:
            vector: shape (P,).
        """
        return self._psi.times_i(real_array(vector, "times_i's vector", (self.n_parameters,)))

    def problem(self, batch: int = 0) -> Problem:
        """The regression on one batch.

        Args:
            batch: 0, 1, ... for independent batches. The logged energy is that of batch 0.
        """
        return self._on(candidate(_whole(batch, "problem's batch", 0)))

    def pooled(self, k: int) -> Problem:
        """One regression on the samples of several batches. A rule that uses it sets `pools_batches`.

        Args:
            k: it joins batches 0 to k - 1.
        """
        batches = [self._batch(candidate(i)) for i in range(_whole(k, "pooled's k", 1))]
        joined = pool(batches)
        n_fields = batches[0].n_groups if joined.n_groups > 1 else None  # left out of all batches at once
        return self._problem(("pooled", k), joined, n_fields)

    def held_out(self) -> Problem:
        """The regression on one more batch, independent of all numbered ones, on which to judge updates."""
        return self._on(WEIGHT_FIT)

    def displacement(self, direction: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P"]:
        """The move, shape (P,), that the optimizer would make: `-rate * direction` for plain descent.

        Args:
            direction: shape (P,). Asking changes nothing.
        """
        return self._displacement(real_array(direction, "displacement's direction", (self.n_parameters,)))

    def timed(self, phase: str) -> AbstractContextManager[None]:
        """A `with` block whose seconds are logged. Sampling and solves inside it count under their own names.

        Args:
            phase: the name under `seconds/`.
        """
        return self._work.stopwatch(str(phase))

    def _on(self, stream: Stream) -> Problem:
        return self._problem(stream, self._batch(stream))


def _whole(value: int, name: str, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)
