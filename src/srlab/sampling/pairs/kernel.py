"""A `Pairs` model at given parameters, with what the sampler and the regression ask of a wave function."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import netket as nk
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Real

from srlab.compute import cores
from srlab.compute.hardware import host_blas, n_devices
from srlab.errors import InputError
from srlab.physics.pairs.model import Pairs
from srlab.physics.pairs.moves import STAYS, classified, connections, move_elements
from srlab.sampling.pairs.blocks import Blocks
from srlab.sampling.pairs.walk import walk
from srlab.sampling.pairs.walker import Found, Limits

Rows = Real[np.ndarray, "n width"]
Wanted = Int[np.ndarray, "width width"]  # the column of each move among the ratios, or -1
_LIMITS = {np.float32: (1e-6, 2e4, 3e-3), np.float64: (1e-10, 1e8, 1e-8)}
_RATIOS = 2**22  # held at once
KEPT_DERIVATIVES = 2**25  # beside the memory budget; more are computed again
_SITES_A_MOVE = 6  # in a sweep


@dataclass(eq=False)
class Kernel:
    """Of one model. It keeps the tables of the last parameters."""

    model: Pairs
    _last: dict[Any, tuple[np.ndarray, "Bound"]] = field(default_factory=dict)  # by precision
    _moves: tuple[nk.operator.DiscreteOperator, Wanted] | None = None

    def __reduce__(self) -> tuple[type, tuple[Pairs]]:
        return Kernel, (self.model,)  # a copy of its tables would not be aligned

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.model)

    def wanted(self, operator: nk.operator.DiscreteOperator | None) -> Wanted:
        """The moves that it is known to have."""
        pairing = self.model.pairing
        if operator is None:
            return np.full((pairing.width,) * 2, -1)
        if self._moves is None or self._moves[0] is not operator:
            self._moves = operator, _numbered(move_elements(operator, pairing) != 0)
        return self._moves[1]

    def at(self, params: Mapping[str, Any], is_single: bool) -> "Bound":
        leaves, dtype = [params[name] for name in sorted(params)], np.float32 if is_single else np.float64
        coordinates = np.concatenate([np.asarray(leaf).ravel() for leaf in leaves], dtype=float)
        if dtype not in self._last or not np.array_equal(self._last[dtype][0], coordinates):
            self._last[dtype] = coordinates, Bound(self, coordinates, dtype)
        return self._last[dtype][1]


def kernel_of(model: object) -> Kernel | None:
    """None for other models, and where JAX has the better devices."""
    return Kernel(model) if type(model) is Pairs and host_blas() else None


@cache
def _threads(n: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n)


class Bound:
    """It remembers its last samples, whose energies and derivatives came with them."""

    def __init__(self, kernel: Kernel, coordinates: Float[np.ndarray, " P"], dtype: Any) -> None:
        self._blocks, self._pairing, self._dtype = kernel.blocks, kernel.model.pairing, dtype
        self._tables, (pivot, *rest) = self._blocks.tables(coordinates, dtype), _LIMITS[dtype]
        largest = abs(self._tables.values[:, : self._pairing.n_places**2]).max()
        self._limits = Limits(pivot * float(largest), *rest)
        self._wanted, self._measured = kernel.wanted, None
        self._rows: dict[bytes, int] = {}
        self._known: dict[str, np.ndarray] = {}
        self.repairs = 0.0  # blocks that the last chains built afresh, for each sample and block

    def sample(
        self,
        starts: Rows,
        sweeps: Int[np.ndarray, " length"],
        seed: int,
        power: float,
        hamiltonian: nk.operator.DiscreteOperator | None,
        differentiates: bool = False,
    ) -> tuple[Real[np.ndarray, "chains length width"], float]:
        """One sample after each count in `sweeps`, and the share of the moves that was accepted."""
        pairing, n_samples, rng = self._pairing, len(starts) * len(sweeps), np.random.default_rng(seed)
        n_moves = sweeps * -(-pairing.width // _SITES_A_MOVE)
        is_kept = differentiates and n_samples * self._blocks.n_parameters <= KEPT_DERIVATIVES
        wanted = self._wanted(hamiltonian)
        samples, logs, energies, gradients, counts = [], [], [], [], np.zeros(2)
        for some in self._pieces(len(starts), wanted, len(sweeps)):
            random = rng.random((len(starts[some]), n_moves.sum(), 3))
            found = self._walk(starts[some], wanted, is_kept, n_moves, random, power)
            samples.append(pairing.configurations(found.signs > 0).astype(starts.dtype))
            logs.append(found.logs.ravel())
            gradients.append(found.gradients.reshape(found.logs.size, *found.gradients.shape[2:]))
            counts += found.counts.sum(axis=0)
            if hamiltonian is not None:
                energies.append(
                    self._energies(samples[-1].reshape(-1, pairing.width), found, wanted, hamiltonian)
                )
        inputs = np.concatenate(samples)
        self._remember(
            inputs.reshape(n_samples, -1), hamiltonian, logs=logs, energies=energies, gradients=gradients
        )
        self.repairs = counts[1] / n_samples / len(self._blocks.characters)
        return inputs, counts[0] / max(1, len(starts) * n_moves.sum())

    def logs(self, x: Rows) -> Complex[np.ndarray, " n"]:
        if (known := self._remembered("logs", x)) is not None:
            return known
        logs, is_inside = np.full(len(x), -np.inf, complex), self._pairing.holds(x)
        logs[is_inside] = self._walk(x[is_inside], self._wanted(None)).logs.ravel()
        return logs

    def gradients(self, x: Rows) -> Float[np.ndarray, "n channels P"]:
        """Of log psi. There is a second channel, for its phase, only under complex characters."""
        if (known := self._remembered("gradients", x)) is not None:
            return known
        return self._walk(x, self._wanted(None), True).gradients[:, 0]

    def local_energies(self, x: Rows, operator: nk.operator.DiscreteOperator) -> Inexact[np.ndarray, " n"]:
        if operator is self._measured and (known := self._remembered("energies", x)) is not None:
            return known
        wanted = self._wanted(operator)
        logs, energies = [], []
        for some in self._pieces(len(x), wanted):
            found = self._walk(x[some], wanted)
            logs.append(found.logs.ravel())
            energies.append(self._energies(x[some], found, wanted, operator))
        self._remember(x, operator, logs=logs, energies=energies)
        return self._known["energies"].copy()

    def local_terms(self, x: Rows, connected: np.ndarray, elements: np.ndarray) -> Inexact[np.ndarray, "n m"]:
        """Each element times psi(x') / psi(x)."""
        moves, width = classified(x, connected, elements != 0, self._pairing.n_sites), self._pairing.width
        wanted = _numbered(np.isin(np.arange(width**2), moves).reshape(width, width))
        found = self._walk(x, wanted)
        return self._terms(x, found.logs[:, 0], found.ratios[:, 0], wanted, connected, elements)

    def _remember(
        self, x: Rows, operator: nk.operator.DiscreteOperator | None, **found: list[np.ndarray]
    ) -> None:
        self._measured, self._rows = operator, {row: i for i, row in enumerate(_keys(x))}
        self._known = {
            key: np.concatenate(parts) if parts[1:] else parts[0]
            for key, parts in found.items()
            if parts and parts[0].size
        }

    def _remembered(self, key: str, x: Rows) -> np.ndarray | None:
        rows = [self._rows.get(row, -1) for row in _keys(x)] if key in self._known else [-1]
        return None if -1 in rows else self._known[key][rows]

    def _pieces(self, n: int, wanted: Wanted, length: int = 1) -> list[slice]:
        size = max(_n_threads(), _RATIOS // (length * (wanted.max() + 2)))
        return [slice(first, first + size) for first in range(0, n, size)]

    def _energies(
        self, x: Rows, found: Found, wanted: Wanted, operator: nk.operator.DiscreteOperator
    ) -> np.ndarray:
        logs, ratios = found.logs.ravel(), found.ratios.reshape(len(x), -1)
        parts = [
            self._terms(x[rows], logs[rows], ratios[rows], wanted, *connection).sum(axis=1)
            for rows, *connection in connections(operator, x)
        ]
        return np.concatenate(parts)

    def _terms(
        self,
        x: Rows,
        logs: np.ndarray,
        ratios: np.ndarray,
        wanted: Wanted,
        connected: np.ndarray,
        elements: np.ndarray,
    ) -> Inexact[np.ndarray, "n m"]:
        """What is not among the `wanted` moves takes whole determinants."""
        moves = classified(x, connected, elements != 0, self._pairing.n_sites)
        columns = np.where(moves < 0, -1, wanted.ravel()[moves])
        found = np.take_along_axis(np.c_[ratios, np.ones(len(x))], columns, axis=1)
        if (is_other := (columns < 0) & (moves != STAYS)).any():
            found[is_other] = np.exp(self.logs(connected[is_other]) - logs[np.nonzero(is_other)[0]])
        return elements * found

    def _walk(
        self,
        starts: Rows,
        wanted: Wanted,
        differentiates: bool = False,
        n_moves: Int[np.ndarray, " length"] | None = None,
        random: Float[np.ndarray, "chains moves 3"] | None = None,
        power: float = 2.0,
    ) -> Found:
        """Without moves, each start is only measured."""
        if not self._pairing.holds(starts).all():  # the kernel checks no bounds
            raise InputError("pairs was given a configuration with another number of particles than its own")
        blocks, n, n_ratios = self._blocks, len(starts), wanted.max() + 1
        if n_moves is None or random is None:
            n_moves, random = np.zeros(1, int), np.zeros((n, 0, 3))
        signs, shape = np.where(starts > 0, np.int8(1), np.int8(-1)), (n, len(n_moves))
        found = Found(
            np.empty((*shape, starts.shape[1]), np.int8),
            np.empty(shape, complex),
            np.zeros((*shape, n_ratios), complex),
            np.zeros((*shape, blocks.characters.shape[1], blocks.n_parameters * differentiates), self._dtype),
            np.zeros((n, 2), np.int64),
        )

        n_threads, fixed = _n_threads(), (blocks.size, self._limits, self._tables)

        def run(share: int) -> None:
            own = slice(n * share // n_threads, n * (share + 1) // n_threads)
            chains = np.ascontiguousarray(signs[own]), n_moves, random[own], float(power)
            walk(
                *fixed,
                blocks.memory(n_ratios, self._dtype),
                *chains,
                wanted,
                Found(*(each[own] for each in found)),
            )

        list(_threads(n_threads).map(run, range(n_threads)))
        return found


def _n_threads() -> int:
    return max(n_devices(), cores.n_spare())


def _numbered(is_wanted: np.ndarray) -> Wanted:
    return np.where(is_wanted, np.cumsum(is_wanted).reshape(is_wanted.shape) - 1, -1)


def _keys(x: Rows) -> list[bytes]:
    return [row.tobytes() for row in np.packbits(x > 0, axis=1)]
