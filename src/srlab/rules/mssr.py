"""Multi-shift SR."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from srlab.errors import require, suggestion
from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import check_fraction, check_shift, is_number
from srlab.rules.shifts import PAPER_QUANTILES, SpectrumKind, quantile_shifts
from srlab.rules.stacking import error_gram, held_out_weights, leave_one_batch_out_weights

if TYPE_CHECKING:
    from jaxtyping import Float

Weights = Literal["leave_one_out", "separate_batch", "uniform"]


@dataclass(frozen=True, kw_only=True)
class MSSR(Rule):
    """Multi-shift SR: K batches, each solved at its own shift. With `min_shift=0` it is the paper's Algorithm 1.

        delta = sum over batches k of w_k (S_k + shift_k)^-1 g_k,      w_k >= 0,      sum of w_k = 1

    Args:
        quantiles: of the first batch's kernel spectrum; one shift, and one batch, for each.
        shifts: fixed shifts, used instead of the quantiles.
        weights: "leave_one_out" fits w by leaving one batch out, "separate_batch" fits it on one more batch,
            and "uniform" does not fit it.
        smoothing: w <- smoothing * w + (1 - smoothing) * fitted, from the second step on.
        min_shift: the least that a quantile's shift may be. The default is SR's shift: without it, the lowest quantiles
            of a small system fall to round-off, and training diverges. Fixed `shifts` are used as they are.
        spectrum: "paper" counts half of the kernel's null space, "nonzero" none of it.

    Example:
        rule = srlab.MSSR(shifts=(1e-1, 1e-2, 1e-3), weights="separate_batch")
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule).run(3)
    """

    quantiles: tuple[float, ...] = PAPER_QUANTILES
    shifts: tuple[float, ...] | None = None
    weights: Weights = "leave_one_out"
    smoothing: float = 0.0
    spectrum: SpectrumKind = "paper"
    min_shift: float = 1e-4
    objectives = ("minimum", "evolution")

    def __post_init__(self) -> None:
        for key in ("quantiles", "shifts") if self.shifts is not None else ("quantiles",):
            values = getattr(self, key)
            require(
                np.ndim(values) == 1 and len(values) >= 2,
                key,
                f"needs at least 2 values (K >= 2), not {values}",
            )
            require(all(map(is_number, values)), key, f"must hold numbers, not {values}")
            object.__setattr__(self, key, tuple(map(float, values)))
        require(all(0 <= q <= 1 for q in self.quantiles), "quantiles", "must lie between 0 and 1")
        for shift in self.shifts or ():
            check_shift(shift, "shifts")
        check_fraction(self.smoothing, "smoothing")
        require(is_number(self.min_shift), "min_shift", f"must be a number, not {self.min_shift!r}")
        check_shift(self.min_shift, "min_shift")
        if self.shifts is not None:  # it has no effect, so it must not tell two runs apart
            object.__setattr__(self, "min_shift", 0.0)
        for key, kind in (("weights", Weights), ("spectrum", SpectrumKind)):
            value, choices = getattr(self, key), get_args(kind)
            require(value in choices, key, f"unknown choice {value!r}; {suggestion(str(value), choices)}")
        object.__setattr__(self, "diagonalises", self.shifts is None)

    @property
    def n_batches(self) -> int:  # type: ignore[override]
        return len(self.shifts or self.quantiles)

    def initial_state(self, n_parameters: int) -> State:
        return {"weights": np.zeros(self.n_batches)}

    def update(self, step: Step, state: State) -> tuple[Update, State]:
        shifts = self.shifts or self._quantile_shifts(step)
        candidates = np.array([step.problem(i).solve(shift) for i, shift in enumerate(shifts)])
        with step.timed("stacking"):
            weights = self._fit(step, candidates)
        if state["weights"].any():
            weights = self.smoothing * state["weights"] + (1 - self.smoothing) * weights
        return Update(weights @ candidates, shifts, weights), {"weights": weights}

    def _quantile_shifts(self, step: Step) -> tuple[float, ...]:
        """The first problem keeps its kernel, for its solve."""
        return tuple(quantile_shifts(step.problem(), self.quantiles, self.spectrum).clip(min=self.min_shift))

    def _fit(self, step: Step, candidates: "Float[np.ndarray, 'k P']") -> "Float[np.ndarray, 'k']":
        k = len(candidates)
        if self.weights == "uniform":
            return np.full(k, 1 / k)
        if self.weights == "separate_batch":
            return held_out_weights(error_gram(step.held_out(), candidates))
        grams = [error_gram(step.problem(j), np.delete(candidates, j, axis=0)) for j in range(k)]
        return leave_one_batch_out_weights(grams)
