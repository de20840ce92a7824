"""A batch's regression, as a rule sees it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from srlab.compute.cores import bound
from srlab.compute.devices import to_host
from srlab.errors import InputError, SamplingWarning
from srlab.regression.arguments import real_array
from srlab.regression.bases import in_bases
from srlab.regression.centring import centred, channels
from srlab.regression.leave_out import leave_out_residuals
from srlab.regression.ridge import Regression
from srlab.regression.workspace import Workspace
from srlab.sampling.batch import Batch
from srlab.sampling.wavefunction import Wavefunction, flatten, log_psi

Shifts = float | Sequence[float] | Float[np.ndarray, "shifts"]


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The ridge regression of one batch of N samples. `Step.problem` returns it.

        |A delta - y|^2 + shift |delta|^2,      S = A^T A,      g = A^T y

    A, shape (R, P), holds the centred log-derivatives and y the centred 2 H_loc, both over the root of N. So g is
    the energy's gradient. There is one channel, C = 1, for a real log psi, and two for a complex one: the amplitude
    and the phase, whose rows alternate.

    Rows are not samples. Centring removes one, equal samples may merge, and so R changes from batch to batch.
    `centre` takes values on samples to rows. All results are NumPy arrays.
    """

    _work: Workspace
    _psi: Wavefunction
    _target_of: Callable[[Batch], Inexact[np.ndarray, "N"]]
    _key: Hashable  # of its regression in the workspace
    _batch: Batch
    _n_units: int | None = None  # of which cross-validation leaves out one

    @property
    def target(self) -> Float[np.ndarray, "R"]:
        """y, shape (R,)."""
        return self._regression().target.copy()

    @property
    def sample_targets(self) -> Float[np.ndarray, "N C"]:
        """2 (H_loc - its mean) on each sample, shape (N, C). In a family the mean is that of the sample's field."""
        return centred(self._regression().values, self._batch.n_groups, self._batch.probabilities)

    def centre(self, values: Float[np.ndarray, "*m N C"]) -> Float[np.ndarray, "*m R"]:
        """Values on samples as rows, shape (R,) or (m, R). It takes `sample_targets` to y.

        Args:
            values: shape (N, C) or (m, N, C).
        """
        shape = (self._batch.n_samples, self._psi.n_channels)
        values = real_array(values, "centre's values", shape, (None, *shape))
        rows = self._regression().rows.centre(np.moveaxis(values.reshape(-1, *shape), 0, -1)).T
        return rows[0] if values.ndim == 2 else rows

    def solve(
        self,
        shifts: Shifts,
        *,
        target: Float[np.ndarray, "R"] | None = None,
        prior: Float[np.ndarray, "P"] | None = None,
    ) -> Float[np.ndarray, "*shifts P"]:
        """The update at each shift, shape (shifts, P), or (P,) for a bare number.

            delta = prior + (S + shift)^-1 A^T (target - A prior)

        All the shifts share one factorisation, and so does a second call with the same shifts. At a shift of zero
        this is the minimum-norm solution. If the problem `is_degenerate`, delta is zero.

        Args:
            shifts: a number or a list of them, zero or more.
            target: shape (R,); y by default.
            prior: shape (P,), the update that the shift shrinks towards; zero by default.
        """
        grid, regression, n = _shifts(shifts, "solve"), self._prepared(), self._psi.n_parameters
        prior = np.zeros(n) if prior is None else real_array(prior, "solve's prior", (n,))
        target = self.target if target is None else real_array(target, "solve's target", self.target.shape)
        if regression.has_flat_target():
            regression.n_solves += len(grid)
            updates = None
        elif solver := self._work.solver:
            with regression.stopwatch("solve"):
                updates = np.array([solver(regression, shift, target, prior) for shift in grid])
        else:
            updates = regression.solve(grid, prior, target)
        if updates is None or regression.trace == 0:
            _warn_of_degeneracy()
            updates = np.zeros((len(grid), n))
        return updates if np.ndim(shifts) else updates[0]

    def predict(self, updates: Float[np.ndarray, "*m P"]) -> Float[np.ndarray, "*m R"]:
        """A delta, shape (R,) or (m, R). Its norm is the root mean square change of log psi, to first order.

        Args:
            updates: shape (P,) or (m, P).
        """
        n = self._psi.n_parameters
        updates = real_array(updates, "predict's updates", (n,), (None, n))
        rows = self._regression().features.predict(np.atleast_2d(updates)).T
        return rows[0] if updates.ndim == 1 else rows

    def pull_back(self, rows: Float[np.ndarray, "*m R"]) -> Float[np.ndarray, "*m P"]:
        """A^T r, shape (P,) or (m, P).

        Args:
            rows: shape (R,) or (m, R).
        """
        n = len(self._regression().rows)
        rows = real_array(rows, "pull_back's rows", (n,), (None, n))
        updates = self._regression().features.pull_back(np.atleast_2d(rows).T)
        return updates[0] if rows.ndim == 1 else updates

    def kernel(self) -> Float[np.ndarray, "R R"]:
        """A A^T, shape (R, R), for a solver of your own. This copy is outside the memory budget."""
        return self._prepared().symmetric(of_rows=True)

    def eigenvalues(self, *, diagonalise: bool = False) -> Float[np.ndarray, "rank"]:
        """The eigenvalues of S that are above round-off, in ascending order, shape (rank,).

        Args:
            diagonalise: also find the eigenvectors, which `leave_out` and a solve at several shifts then reuse.
        """
        regression = self._prepared()
        if diagonalise:
            regression.diagonalise()
        return regression.positive_eigenvalues()

    def leave_out(self, shifts: Shifts) -> Float[np.ndarray, "*shifts"]:
        """The cross-validated residual at each shift, in the shape of `shifts`. NaN for a single chain.

            mean |O_c . delta - 2 H_loc,c|^2, each chain (or field) under the delta fitted without it

        Args:
            shifts: a number or a list of them, zero or more.
        """
        grid, n_units = _shifts(shifts, "leave_out"), self._n_units or self._batch.n_units
        if n_units == 1:
            return np.full(np.shape(shifts), np.nan)
        with self._work.stopwatch("leave_out"):
            return leave_out_residuals(self._prepared(), n_units, grid).mean(axis=0).reshape(np.shape(shifts))

    def change(self, move: Float[np.ndarray, "P"]) -> tuple[Float[np.ndarray, "R"], float]:
        """The real change of log psi as rows, shape (R,), and the norm that round-off alone could give it.

            centre(log psi(parameters + move) - log psi(parameters)) = A move + O(move^2)

        Args:
            move: shape (P,). Neither it nor the result is affected by `scaled`.
        """
        psi = self._psi
        move = real_array(move, "change's move", (psi.n_parameters,))
        before, after = to_host(
            bound(_before_and_after, psi.cores, psi.bare())(move, self._batch.flat_inputs)
        )
        change = after - before
        if psi.is_complex:  # a phase is known only up to 2 pi
            turn = np.exp(1j * change.imag)
            change = change.real + 1j * np.angle(turn * turn.mean().conj())
        round_off = float(10 * psi.eps * (1 + np.abs(before).mean()))
        return self.centre(channels(change, psi.is_complex)), round_off

    def scaled(
        self,
        *,
        parameters: Float[np.ndarray, "P"] | float = 1.0,
        channels: Float[np.ndarray, "C"] | float = 1.0,
    ) -> Problem:
        """The problem with diag(channels) A diag(parameters) in place of A, and the same y.

        Multiply its solutions by `parameters` to get updates of the network.

        Args:
            parameters: a factor on each column, shape (P,), or one number.
            channels: a factor on each channel's rows, shape (C,), or one number.
        """
        psi = self._psi
        by_channel, by_parameter = psi.tangent_scales or (np.ones(psi.n_channels), np.ones(psi.n_parameters))
        by_channel = by_channel * real_array(channels, "scaled's channels", by_channel.shape, ())
        by_parameter = by_parameter * real_array(parameters, "scaled's parameters", by_parameter.shape, ())
        return replace(self, _key=object(), _psi=psi.replace(tangent_scales=(by_channel, by_parameter)))

    def in_bases(self, bases: Sequence[tuple[np.ndarray | None, np.ndarray | None]]) -> Problem:
        """The problem in coordinates Z, which move each of the step's `blocks` by left Z right^T.

        Use it before `scaled`. Its dense layers keep their Jacobian.

        Args:
            bases: a pair (left, right) of square matrices for each block. None is the identity.
        """
        psi, shapes = self._psi, self._psi.blocks
        if psi.tangent_scales is not None:
            raise InputError("in_bases must come before scaled")
        if len(bases) != len(shapes) or any(len(pair) != 2 for pair in bases):
            raise InputError(f"in_bases needs a pair (left, right) for each of the {len(shapes)} blocks")
        checked = [
            (_side(left, rows), _side(right, columns))
            for (left, right), (rows, columns) in zip(bases, shapes, strict=True)
        ]
        return replace(self, _key=object(), _psi=in_bases(psi, checked))

    def split(self, n_first: int) -> tuple[Problem, Problem]:
        """Two problems, on the first samples and on the rest. Each has at least one whole chain or field.

        Args:
            n_first: samples in the first, rounded down to whole chains or fields.
        """
        if self._batch.n_units < 2:
            raise InputError("split needs a batch of at least 2 chains")
        first, rest = (
            replace(self, _key=(self._key, n_first, i), _batch=part, _n_units=None)
            for i, part in enumerate(self._batch.split(n_first))
        )
        return first, rest

    def is_degenerate(self) -> bool:
        """Whether y or A is zero, as at an eigenstate or when the sampler has collapsed. If so, it also warns."""
        regression = self._regression()
        any_update = np.random.default_rng(0).normal(size=(1, self._psi.n_parameters))
        if not regression.has_flat_target() and regression.features.predict(any_update).any():
            return False
        _warn_of_degeneracy()
        return True

    def _regression(self) -> Regression:
        """Made once. It can predict, which needs no room."""
        psi, batch, known = self._psi, self._batch, self._work.regressions
        if self._key not in known:
            values = channels(self._target_of(batch), psi.is_complex)
            known[self._key] = Regression(
                psi, batch.flat_inputs, values, self._work, batch.n_groups, batch.probabilities
            )
        return known[self._key]

    def _prepared(self) -> Regression:
        regression = self._regression()
        self._work.make_room(regression)
        return regression


def _warn_of_degeneracy() -> None:
    cause = "the state is an eigenstate or the sampler has collapsed"
    warnings.warn(
        f"A batch has no variance to fit: {cause}. Its update is zero.", SamplingWarning, stacklevel=3
    )


@jax.jit
def _before_and_after(
    psi: Wavefunction, move: Float[Array, "P"], x: Real[Array, "samples width"]
) -> Inexact[Array, "2 samples"]:
    moved = psi.at(flatten(psi.variables["params"]) + move)
    return jnp.stack([log_psi(psi, x), log_psi(moved, x)])


def _side(matrix: np.ndarray | None, n: int) -> np.ndarray | None:
    return None if matrix is None else real_array(matrix, "in_bases's matrix", (n, n))


def _shifts(shifts: Shifts, method: str) -> Float[np.ndarray, "shifts"]:
    grid = np.atleast_1d(real_array(shifts, f"{method}'s shifts", (), (None,)))
    if not (len(grid) and np.isfinite(grid).all() and grid.min() >= 0):
        raise InputError(f"{method} needs at least one shift, each finite and zero or more, not {shifts!r}")
    return grid
