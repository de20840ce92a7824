"""The centred, weighted feature matrix A, with S = A^T A, and its plain forms, which serve any network."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from jaxtyping import Float

from srlab.compute.devices import Array
from srlab.compute.timing import Stopwatch
from srlab.regression import derivatives
from srlab.regression.backends import Backend, Centring, Host, Units
from srlab.regression.rows import Rows
from srlab.sampling.wavefunction import Wavefunction

_PROBE = 32  # samples or fields from which the kernel's trace is estimated
_LEAST_WORK = 1e10  # operations in a kernel; under it, single precision would not pay for its compilation
_MARGIN = 5  # the shift over the kernel's round-off; a refinement then leaves about a third of the error


class Features(Protocol):
    @property
    def is_held(self) -> bool: ...

    def hold(self) -> None:
        """Keeps A for later products, if the budget allows."""

    def release(self) -> None: ...

    def in_single(self, shift: float) -> Self | None:
        """A copy in single precision, if that pays and the shift outweighs its kernel's round-off."""

    def kernel(self) -> Float[Array, "rows rows"]:
        """A A^T."""

    def gram(self) -> Float[Array, "padded padded"]:
        """A^T A. A backend's padding adds rows and columns of zeros."""

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        """A applied to updates."""

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        """A^T applied to vectors."""


@dataclass(eq=False)
class Jacobian:
    """In one block, A can be held whole. Otherwise every operation streams over the samples."""

    psi: Wavefunction
    rows: Rows
    backend: Backend
    n_blocks: int
    stopwatch: Stopwatch
    held: Array | None = None
    is_single: bool = False

    @property
    def is_held(self) -> bool:
        return self.held is not None

    def in_single(self, shift: float) -> Self | None:
        n_rows = len(self.rows)
        pays = n_rows**2 * self.psi.n_parameters >= _LEAST_WORK
        if not (shift > 0 and pays and self.psi.mixed and isinstance(self.backend, Host)):
            return None
        # Each element is off by about eps times the mean diagonal one, so the error's norm is sqrt(n) times that.
        round_off = float(np.finfo(np.float32).eps) * self._estimate_trace() / math.sqrt(n_rows)
        return replace(self, held=None, is_single=True) if shift > _MARGIN * round_off else None

    def hold(self) -> None:
        if self.held is None and self.n_blocks == 1 and len(self.rows):
            self.held = self._columns(0, self.backend.padded(self.psi.n_parameters))

    def release(self) -> None:
        self.held = None

    def kernel(self, total: Array | None = None) -> Float[Array, "rows rows"]:
        """total + A A^T, summed over blocks of parameters."""
        if not self.is_single:
            return self._sum_blocks(total)
        with self.stopwatch("kernel"):
            own = self._sum_blocks(None)
            if total is None:
                return own.astype(float)
            total += own
            return total

    def gram(self) -> Float[Array, "padded padded"]:
        """Summed over blocks of samples."""
        self.hold()
        rows = self.rows
        with self.stopwatch("kernel"):
            if self.held is not None:
                return self.backend.add_gram(None, self.held, of_rows=False)
            units, width = self._units(), self.backend.padded(self.psi.n_parameters)
            scale, offset = np.full(len(units), rows.n_groups**-0.5), np.zeros(1)
            if rows.n_groups == 1:
                means = rows.weights[:, None, None] * np.eye(self.psi.n_channels)
                offset = _widen(derivatives.pull_back(self.psi, rows.inputs, means), width).ravel()
                scale = np.sqrt(rows.weights)
            total = None
            for part in np.array_split(np.arange(len(units)), min(len(units), self.n_blocks)):
                with self.stopwatch("jacobian"):
                    centring = Centring(offset=offset, scale=scale[part, None, None])
                    block = self.backend.matrix(self.psi, units[part], 0, width, centring)
                total = self.backend.add_gram(total, block, of_rows=False)
                del block
            assert total is not None
            return total

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        if self.held is None:
            return self.rows.contrasts(derivatives.predictions(self.psi, self.rows.inputs, updates))
        return self.backend.product(self.held, _widen(updates, self.held.shape[1]).T)

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        if self.held is None:
            return derivatives.pull_back(self.psi, self.rows.inputs, self.rows.from_contrasts(rows))
        return self.backend.product(self.held, rows, transpose=True)[: self.psi.n_parameters].T

    def _estimate_trace(self) -> float:
        units, is_family = self._units(), self.rows.n_groups > 1
        chosen = slice(None, None, -(-len(units) // _PROBE))
        units, weights = units[chosen], self.rows.weights[chosen]
        centring = Centring(scale=len(units) ** -0.5) if is_family else Centring(weights / weights.sum())
        with self.stopwatch("jacobian"):
            psi = self.psi.in_single()
            blocks = (self.backend.matrix(psi, units, *block, centring) for block in self._blocks())
            return sum(float(np.vdot(block, block)) for block in blocks)

    def _blocks(self) -> list[tuple[int, int]]:
        """The first column and the width of each."""
        n = self.psi.n_parameters
        width = self.backend.padded(-(-n // self.n_blocks))
        return [(column, width) for column in range(0, n, width)]

    def _sum_blocks(self, total: Array | None) -> Float[Array, "rows rows"]:
        self.hold()
        for column, width in self._blocks():
            with self.stopwatch("kernel"):
                block = self._columns(column, width) if self.held is None else self.held
                total = self.backend.add_gram(total, block, of_rows=True)
                del block  # before the next one is allocated
        assert total is not None
        return total

    def _units(self) -> Units:
        """What must stay together on a device: a field's samples, or single samples."""
        inputs, n_groups = self.rows.inputs, self.rows.n_groups
        return inputs.reshape(n_groups if n_groups > 1 else len(inputs), -1, inputs.shape[-1])

    def _columns(self, column: int, width: int) -> Float[Array, "rows width"]:
        n_groups = self.rows.n_groups
        centring = Centring(self.rows.weights) if n_groups == 1 else Centring(scale=n_groups**-0.5)
        with self.stopwatch("jacobian"):
            psi = self.psi.in_single() if self.is_single else self.psi
            return self.backend.matrix(psi, self._units(), column, width, centring)


def _widen(vectors: Float[np.ndarray, "m P"], width: int) -> Float[np.ndarray, "m width"]:
    return np.pad(vectors, ((0, 0), (0, width - vectors.shape[1])))


def amplitude_of(psi: Wavefunction) -> Wavefunction:
    scales = psi.tangent_scales
    return psi.replace(is_complex=False, tangent_scales=scales and (scales[0][:1], scales[1]))


@dataclass(frozen=True, eq=False)
class AmplitudeOnly:
    """A in host memory, for a complex log psi whose phase no parameter moves. Only the amplitude's rows are computed.

    The phase keeps its rows, as zeros, since a rule is promised two channels.
    """

    amplitude: Features

    @property
    def is_held(self) -> bool:
        return self.amplitude.is_held

    def in_single(self, shift: float) -> Self | None:
        single = self.amplitude.in_single(shift)
        return None if single is None else replace(self, amplitude=single)

    def hold(self) -> None:
        self.amplitude.hold()

    def release(self) -> None:
        self.amplitude.release()

    def kernel(self) -> Float[Array, "rows rows"]:
        small = self.amplitude.kernel()
        kernel = np.zeros((2 * len(small), 2 * len(small)), small.dtype, order="F")
        kernel[::2, ::2] = small
        return kernel

    def gram(self) -> Float[Array, "padded padded"]:
        return self.amplitude.gram()

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        rows = self.amplitude.predict(updates)
        return np.stack([rows, np.zeros_like(rows)], axis=1).reshape(-1, len(updates))

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        return self.amplitude.pull_back(np.ascontiguousarray(rows[::2]))
