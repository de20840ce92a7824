"""Leave-one-group-out cross-validation of a ridge problem, in closed form."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srlab.devices import to_host
from srlab.regression.centring import centred
from srlab.regression.ridge import RidgeProblem


def leave_out_residuals(
    problem: RidgeProblem, n_units: int, shifts: Sequence[float] | Float[np.ndarray, "shifts"]
) -> Float[np.ndarray, "units shifts"]:
    """Mean squared residual on each unit of consecutive samples, when fitted without it.

    With hat matrix H and residual r, a unit g left out has the residual (1 - H_gg)^-1 r_g. A unit is a
    whole chain or field, with its real and imaginary rows, so a configuration that a chain repeats is
    never predicted from its own copy. A single group's intercept is refitted too.
    """
    features, (values, vectors) = problem.features, problem.diagonalise()
    kept = values > problem.resolution * values.max(initial=0.0)
    basis = to_host(vectors)[:, kept]
    if not problem.in_sample_space:
        basis = features.predict(basis[: features.psi.n_parameters].T) / np.sqrt(values[kept])
    n_samples, n_channels = problem.values.shape
    target = centred(problem.values, features.n_groups).reshape(n_units, -1) / np.sqrt(n_samples)
    size = target.shape[1]
    modes = features.expand(basis).reshape(n_units, size, kept.sum())
    overlaps = basis.T @ problem.target
    # A field's own intercept is part of the score, not of the fit, so only a single group adds one to H.
    intercept = np.kron(np.ones((size // n_channels,) * 2), np.eye(n_channels)) / n_samples
    unexplained = np.eye(size) - (intercept if features.n_groups == 1 else 0)
    passed = values[kept] / (values[kept] + np.asarray(shifts)[:, None])  # (shifts, modes)
    scores = []
    for rows, wanted in zip(modes, target, strict=True):  # unit by unit, which stays in cache
        filtered = (passed[:, None] * rows).reshape(len(passed) * size, -1)
        residual = wanted - (filtered @ overlaps).reshape(-1, size)
        hat = (filtered @ rows.T).reshape(-1, size, size)
        scores.append((np.linalg.solve(unexplained - hat, residual[..., None]) ** 2).sum(axis=(1, 2)))
    return n_units * np.array(scores)
