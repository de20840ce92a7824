"""A user's linear solver, given the very system that NetKet's `VMC_SR` would give it.

An inexact solver's answer depends on that system, and so does what any solver reports about it.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from srlab.compute.devices import to_host
from srlab.compute.precision import true_float32
from srlab.regression.arguments import real_array
from srlab.regression.ridge import Regression

LinearSolver = Callable[..., jax.Array | tuple[jax.Array, PyTree]]  # of a matrix and a vector
Rows = Float[np.ndarray, "rows"]
Vector = Float[np.ndarray, "P"]


@dataclass
class OwnSolver:
    solve: LinearSolver
    in_sample_space: bool
    lift: float = 0.0  # the eigenvalue added to the kernel's constant vector
    info: PyTree = field(default_factory=dict)  # what the last solve reported

    def __call__(self, problem: Regression, shift: float, target: Rows, prior: Vector) -> Vector:
        problem.n_solves += 1
        features, rows = problem.features, problem.rows
        if not self.in_sample_space:
            force = features.pull_back(target[:, None])[0] + shift * prior
            takes_target = "dv" in inspect.signature(self.solve).parameters
            extras = {"dv": rows.expand(target[:, None]).ravel()} if takes_target else {}
            return self._solution(problem.symmetric(of_rows=False), shift, force, extras)
        side = problem.values.size
        half = rows.expand(problem.symmetric(of_rows=True)).reshape(side, -1)
        kernel = rows.expand(half.T).reshape(side, side) + self.lift / side
        wanted = rows.expand(target[:, None] - features.predict(prior[None])).ravel()
        by_sample = self._solution(kernel, shift, wanted, {}).reshape(*problem.values.shape, 1)
        return prior + features.pull_back(rows.centre(by_sample / np.sqrt(rows.mass)[:, None, None]))[0]

    def _solution(
        self,
        matrix: Float[np.ndarray, "n n"],
        shift: float,
        rhs: Float[np.ndarray, "n"],
        extras: dict[str, Rows],
    ) -> Float[np.ndarray, "n"]:
        found = _call(self.solve, matrix, shift, rhs, extras)
        solution, info = found if isinstance(found, tuple) else (found, None)
        self.info = {} if info is None else info
        return real_array(
            to_host(solution).squeeze(), "linear_solver's solution", rhs.squeeze().shape
        ).ravel()


@partial(jax.jit, static_argnums=0)
@true_float32()
def _call(
    solve: LinearSolver,
    matrix: Float[jax.Array, "n n"],
    shift: float,
    rhs: Float[jax.Array, "n"],
    extras: dict[str, jax.Array],
) -> jax.Array | tuple[jax.Array, PyTree]:
    return solve(matrix + shift * jnp.eye(len(matrix)), rhs, **extras)
