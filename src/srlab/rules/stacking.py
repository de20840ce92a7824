"""Weights on the simplex that mix candidate updates, fitted on samples the candidates have not seen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    from srlab.regression.problem import Problem

    Gram = Float[np.ndarray, "k k"]
    Weights = Float[np.ndarray, "k"]

_VERTEX = 1e-12  # the paper rejects weights this close to 1: no other candidate would be left
_REJECTED = 1e6


def error_gram(problem: Problem, candidates: Float[np.ndarray, "k P"]) -> Gram:
    """G such that |A (w candidates) - y|^2 = w^T G w whenever the weights w sum to 1."""
    errors = problem.predict(candidates).T - problem.target[:, None]
    return errors.T @ errors


def held_out_weights(gram: Gram) -> Weights:
    """Minimise the residual on one separate batch."""
    return _minimise(lambda w: w @ gram @ w, len(gram))


def leave_one_batch_out_weights(grams: Sequence[Gram]) -> Weights:
    """Algorithm 1's stacking. `grams[j]` holds the errors on batch j of all candidates but the j-th."""
    k = len(grams)
    if k == 2:  # each batch sees one candidate, whatever its weight
        return np.full(2, 0.5)

    def objective(weights: Weights) -> float:
        rest = [np.delete(weights, j) for j in range(k)]
        if min(r.sum() for r in rest) <= _VERTEX:
            return np.inf
        return sum(r @ gram @ r / r.sum() ** 2 for r, gram in zip(rest, grams, strict=True))

    return _minimise(objective, k)


def _minimise(objective: Callable[[Weights], float], k: int) -> Weights:
    """SLSQP from the uniform mixture, which is kept unless the result is better."""
    from scipy.optimize import minimize  # slow to import, and configs are checked without it

    uniform = np.full(k, 1 / k)
    scale = objective(uniform)  # SLSQP's tolerance is absolute
    if not 0 < scale < np.inf:
        return uniform
    result = minimize(
        lambda w: min(objective(w) / scale, _REJECTED),
        uniform,
        method="SLSQP",
        bounds=[(0, 1)] * k,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-12, "maxiter": 200},
    )
    weights = np.maximum(result.x, 0) / np.maximum(result.x, 0).sum()
    return weights if objective(weights) < scale else uniform
