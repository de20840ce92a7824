"""How far the kernel of `pairs` is from what one core can do, in single precision."""

from functools import partial
from timeit import repeat
from typing import Any

import numba
import numpy as np

from benchmarks.harness import CORES, say
from benchmarks.pairs import problem
from srlab.compute.lanes import LANES, aligned, at, vectors
from srlab.sampling.pairs.kernel import Kernel
from srlab.sampling.pairs.matrices import times

_LENGTH = 32


@numba.njit
def _in_registers(memory: np.ndarray, n: int) -> None:
    p = vectors(memory)
    x, a, b, c, d, e, f, g, h = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8]
    for _ in range(n // 8):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
    p[1] = a + b + c + d + e + f + g + h


@numba.njit
def _in_cache(memory: np.ndarray, side: int, n: int) -> None:
    p = vectors(memory)
    for _ in range(n // side**2):
        times(p, side, side, 1, at(p, side**2), at(p, side**2 + side))


def _seconds(function: Any, *arguments: Any) -> float:
    return min(repeat(partial(function, *arguments), number=1, repeat=5))


def bound() -> None:
    for length in (6, 8, 10):
        hamiltonian, state = problem(length, 1, True, 16, 16)
        psi, n, sweeps = Kernel(state.model).at(state.parameters, True), length**2 // 2, np.ones(_LENGTH, int)
        starts = psi.sample(state.model.pairing.random_states(CORES).astype(np.int8), sweeps, 0, 2.0, None)[0]
        draw = partial(psi.sample, starts[:, -1], sweeps, 1, 2.0, hamiltonian, True)
        (samples, acceptance), seconds = draw(), _seconds(draw) / _LENGTH / state.model.n_terms

        exchanges = np.count_nonzero(hamiltonian.get_conn_padded(samples)[1], axis=-1).mean() - 1
        moving = -(-n // 3) * (3 + 4 * acceptance) * n**2
        measuring = n**3 + 2 * n * exchanges + 2 * n**2
        count = moving + measuring + (psi.repairs + 1 / _LENGTH) * n**3
        memory, many = aligned((n * (n + 2),), np.float32), 10**7
        peak, cached = _seconds(_in_registers, memory, many), _seconds(_in_cache, memory, n, many)
        peak, cached = (1e6 * count / LANES * each / many for each in (peak, cached))
        say(
            f"  {length}x{length}: {count:,.0f} multiply-adds for a sample and term take {1e6 * seconds:.2f} µs; "
            f"{cached:.2f} at the rate of one matrix in the cache, and {peak:.2f} at that of registers"
        )
