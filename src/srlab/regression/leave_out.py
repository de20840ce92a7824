"""Leave-one-group-out cross-validation of a ridge problem, in closed form."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srlab.compute.devices import to_host
from srlab.regression.centring import centred
from srlab.regression.ridge import Regression


def leave_out_residuals(
    problem: Regression, n_units: int, shifts: Sequence[float] | Float[np.ndarray, "shifts"]
) -> Float[np.ndarray, "units shifts"]:
    """Mean squared residual on each unit of consecutive samples, when fitted without it.

    With hat matrix H and residual r, a unit g left out has the residual (1 - H_gg)^-1 r_g. A unit is a
    whole chain or field, with its real and imaginary rows, so a configuration that a chain repeats is
    never predicted from its own copy. A single group's intercept is refitted too.
    """
    samples, (values, vectors) = problem.rows, problem.diagonalise()
    kept = values > problem.resolution * values.max(initial=0.0)
    basis = to_host(vectors)[:, kept]
    if not problem.in_sample_space:
        basis = problem.features.predict(basis[: problem.psi.n_parameters].T) / np.sqrt(values[kept])
    n_channels, roots = problem.values.shape[1], np.sqrt(samples.mass)[:, None]
    target = (roots * centred(problem.values, samples.n_groups, problem.probabilities)).reshape(n_units, -1)
    size = target.shape[1]
    modes = samples.expand(basis).reshape(n_units, size, kept.sum())
    overlaps = basis.T @ problem.target
    # A field's own intercept is part of the score, not of the fit, so only a single group adds one to H.
    intercepts = np.kron(roots, np.eye(n_channels)).reshape(n_units, size, -1) * (samples.n_groups == 1)
    passed = values[kept] / (values[kept] + np.asarray(shifts)[:, None])  # (shifts, modes)
    residuals = target[..., None] - modes @ (passed * overlaps).T
    scores = []
    for rows, intercept, residual in zip(modes, intercepts, residuals, strict=True):  # a unit stays in cache
        unexplained = np.eye(size) - intercept @ intercept.T
        left_out = np.linalg.solve(unexplained - _hat(rows, passed), residual.T[..., None])
        scores.append((left_out**2).sum(axis=(1, 2)))
    return n_units * np.array(scores)


def _hat(
    rows: Float[np.ndarray, "size modes"], passed: Float[np.ndarray, "shifts modes"]
) -> Float[np.ndarray, "shifts size size"]:
    """rows diag(passed) rows^T, through the smaller intermediate."""
    (size, n_modes), n_shifts = rows.shape, len(passed)
    if size < n_shifts:
        hat = passed @ (rows[:, None] * rows).reshape(size**2, n_modes).T
    else:
        hat = (passed[:, None] * rows).reshape(n_shifts * size, n_modes) @ rows.T
    return hat.reshape(n_shifts, size, size)
