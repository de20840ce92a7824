"""Markov chains under a sum of determinants, which are measured as they go.

A move takes one particle, and draws its new site from all that are free, by the weight of each (Liu's Metropolised Gibbs
sampler, Biometrika, 1996). All those ratios cost little more than one. Each block of terms is visited once for a move,
and first catches up with the last one, so that the work stays in the cache however many terms there are.
"""

import cmath
import math
import zlib
from pathlib import Path
from typing import Any

import numba
import numpy as np

from srlab.compute import lanes
from srlab.compute.lanes import LANES, at, filled, numbers, vectors
from srlab.physics.pairs.pairing import ELECTRONS, SPINLESS, SPINS
from srlab.sampling.pairs.matrices import Pointer, compiled
from srlab.sampling.pairs.terms import Move, Sizes, add_derivatives, amplitudes
from srlab.sampling.pairs.walker import (
    Found,
    Limits,
    Memory,
    Pending,
    Tables,
    Walker,
    add_terms,
    begin,
    caught_up,
    taken,
)


@compiled
def _particle(w: Walker, number: int) -> Move:
    is_row = number < w.size.n_rows
    line = number if is_row else number - w.size.n_rows
    return Move(is_row, line, w.sites[line] if is_row else w.size.n_sites + w.sites[w.size.side + line], 0)


@compiled
def _n_particles(size: Sizes) -> int:
    return size.n_rows + size.n_columns * (size.kind == ELECTRONS)


@compiled
def _step(
    w: Walker, last: Pending, random: Pointer, power: float, targets: Pointer, odds: Pointer
) -> Pending:
    size, n = w.size, 0
    move = _particle(w, int(random[0] * _n_particles(size)))
    first = 0 if move.is_row else size.n_sites
    for entry in range(first, first + size.n_sites):
        if w.signs[entry] < 0:
            targets[n] = entry
            n += 1
    for index in range(w.n_tables * w.n_permutations):
        block = caught_up(w, index, last, False)
        amplitudes(size, block, move, targets, n, w.lines, w.spare, w.moved)
        add_terms(w, index, block.amplitude, 1, 0)
        add_terms(w, index, w.moved, n, 1)

    here, away = abs(taken(w, 0)) ** power, 0.0
    for k in range(n):
        odds[k] = abs(taken(w, 1 + k)) ** power
        away += odds[k]
    chosen, rest = 0, random[1] * away
    while chosen < n - 1 and rest >= odds[chosen]:
        rest -= odds[chosen]
        chosen += 1
    if not (n and odds[chosen] > 0 and random[2] * (away - odds[chosen] + here) < away):
        return Pending(move, 0, 0.0, last.level)

    target = targets[chosen]
    column = w.lines[target] if size.kind == SPINS else move.line
    w.signs[move.source], w.signs[target], w.lines[target] = -1, 1, move.line
    w.sites[move.line + (0 if move.is_row else size.side)] = target - first
    if size.kind == SPINS:
        w.sites[size.side + column], w.lines[move.source] = move.source, column
    elif size.kind == SPINLESS:
        w.sites[size.side + column] = target
    w.counts[0] += 1
    scale = odds[chosen] ** (-1 / power)
    return Pending(
        Move(move.is_row, move.line, move.source, target), column, scale, last.level - math.log(scale)
    )


@compiled
def _order_sign(w: Walker) -> int:
    """Of putting the rows and columns in the order of their sites, and for spins of interleaving them."""
    size, swaps = w.size, 0
    for first in range(0, size.side * (1 if size.kind == SPINLESS else 2), size.side):
        for i in range(first, first + size.side):
            for j in range(first, i):
                swaps += w.sites[j] > w.sites[i]
    for i in range(size.n_rows if size.kind == SPINS else 0):
        swaps += w.sites[i]
    return 1 - 2 * (swaps % 2)


@compiled
def _move_sign(w: Walker, source: int, target: int) -> int:
    sign = -1
    for entry in range(min(source, target) + 1, max(source, target)):
        sign *= -w.signs[entry]
    return -1 if w.size.kind == SPINS else -sign


@compiled
def _measure(
    w: Walker,
    last: Pending,
    tables: Tables,
    derivatives: np.ndarray,
    wanted: np.ndarray,
    targets: Pointer,
    ends: Pointer,
    ratios: np.ndarray,
    gradient: np.ndarray,
) -> complex:
    """log psi. `wanted` has the place in `ratios` of each move from one entry to another, or -1."""
    size, n = w.size, 0
    for number in range(_n_particles(size)):
        source = _particle(w, number).source
        ends[number] = n
        for entry in range(size.width if len(ratios) else 0):
            if w.signs[entry] < 0 and wanted[source, entry] >= 0:
                targets[n] = entry
                n += 1
        ends[number + 1] = n

    n_derivatives, n_parameters = derivatives.shape[1], gradient.shape[1]
    for index in range(w.n_tables * w.n_permutations):
        block = caught_up(w, index, last, True)
        add_terms(w, index, block.amplitude, 1, 0)
        for number in range(_n_particles(size)):
            count = ends[number + 1] - ends[number]
            if count:
                amplitudes(
                    size,
                    block,
                    _particle(w, number),
                    at(targets, ends[number]),
                    count,
                    w.lines,
                    w.spare,
                    w.moved,
                )
                add_terms(w, index, w.moved, count, 1 + ends[number])
        for channel in range(w.n_channels if n_parameters else 0):
            own = at(vectors(derivatives), channel * n_derivatives)
            share = w.characters[index * w.n_channels + channel] * block.amplitude[0]
            add_derivatives(size, block, w.signs, share, w.spare, own)
            if (index + 1) % w.n_permutations == 0:
                first, row = (
                    index // w.n_permutations * n_derivatives * LANES,
                    at(numbers(gradient), channel * n_parameters),
                )
                coordinates, slopes = (
                    at(numbers(tables.coordinates), first),
                    at(numbers(tables.slopes), first),
                )
                for k in range(n_derivatives * LANES):
                    row[coordinates[k]] += slopes[k] * numbers(own)[k]
                for k in range(n_derivatives):
                    own[k] = filled(own, 0)

    psi = taken(w, 0)
    over = psi.conjugate() * (1 / abs(psi) ** 2)
    for number in range(_n_particles(size)):
        source = _particle(w, number).source
        for k in range(ends[number], ends[number + 1]):
            ratios[wanted[source, targets[k]]] = _move_sign(w, source, targets[k]) * over * taken(w, 1 + k)
    for k in range(n_parameters if w.n_channels == 1 else 0):
        gradient[0, k] *= over.real
    for k in range(n_parameters if w.n_channels == 2 else 0):
        value = complex(gradient[0, k], gradient[1, k]) * over
        gradient[0, k], gradient[1, k] = value.real, value.imag
    return complex(last.level + math.log(abs(psi)), cmath.phase(_order_sign(w) * psi))


def _keyed_by(source: int) -> Any:
    """Numba's cache sees changes only to this file, and to what a function closes over."""

    @numba.njit(nogil=True, cache=True, error_model="numpy")
    def walk(
        size: Sizes,
        limits: Limits,
        tables: Tables,
        memory: Memory,
        starts: np.ndarray,
        n_moves: np.ndarray,
        random: np.ndarray,
        power: float,
        wanted: np.ndarray,
        found: Found,
    ) -> int:
        """A chain from each start, measured after each count of moves. `random` has three numbers for each move."""
        signs, row = numbers(memory.indices), memory.indices.shape[1]
        sites, lines, offsets = at(signs, row), at(signs, 2 * row), at(signs, 3 * row)
        targets, ends = at(signs, 4 * row), at(signs, 5 * row)
        for chain in range(len(starts)):
            w = Walker(
                size, limits, len(tables.values), len(tables.places), tables.characters.shape[1], tables.values.shape[1],
                memory.blocks.shape[1], vectors(tables.values), numbers(tables.places), vectors(tables.characters),
                vectors(memory.blocks), numbers(memory.logs), at(vectors(memory.spare), size.width), vectors(memory.spare),
                vectors(memory.sums), signs, sites, lines, offsets, at(numbers(found.counts), 2 * chain),
            )  # fmt: skip
            for entry in range(size.width):
                signs[entry] = starts[chain, entry]
            last, drawn = begin(w), at(numbers(random), chain * random.shape[1] * 3)
            for sample in range(len(n_moves)):
                for _ in range(n_moves[sample]):
                    last, drawn = _step(w, last, drawn, power, targets, numbers(memory.odds)), at(drawn, 3)
                ratios, gradient = found.ratios[chain, sample], found.gradients[chain, sample]
                found.logs[chain, sample] = _measure(
                    w, last, tables, memory.derivatives, wanted, targets, ends, ratios, gradient
                )
                last = Pending(last.move, 0, 0.0, last.level)
                for entry in range(size.width):
                    found.signs[chain, sample, entry] = signs[entry]
        return source

    return walk


_SOURCES = [
    Path(lanes.__file__),
    *(Path(__file__).with_name(f"{name}.py") for name in ("matrices", "terms", "walker")),
]
walk = _keyed_by(zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES)))
