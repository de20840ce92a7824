"""A block of sixteen terms of psi at one configuration: how it is built, moved and differentiated.

A term is det f[rows, columns] exp(s J s / 2) prod(1 + exp(s W)), with s the configuration as signs. The terms of a block
differ in their tables of f, J and W. Blocks with the same tables differ by a permutation of the sites.
"""

import math
from typing import Any, NamedTuple

from srlab.compute.lanes import LANES, at, exp, filled, magnitude, numbers, total
from srlab.physics.pairs.pairing import SPINLESS, SPINS
from srlab.sampling.pairs.matrices import (
    Pointer,
    Product,
    compiled,
    invert,
    multiply,
    pfaffian,
    replace_line,
    times,
)


class Sizes(NamedTuple):
    kind: int
    n_sites: int
    n_rows: int  # of real particles
    n_columns: int
    side: int
    n_places: int
    width: int
    n_coupled: int  # the width, or zero without a Jastrow factor
    hidden: int


class Block(NamedTuple):
    pairs: Pointer
    couplings: Pointer
    weights: Pointer
    growths: Pointer  # exp(2 W)
    places: Pointer  # in the tables: of each place, and then of each entry of a configuration
    offsets: Pointer  # in `pairs`: of each row, and then of each column
    amplitude: Pointer
    wear: Pointer  # by about this factor, round-off has grown since it was built
    inverse: Pointer
    fields: Pointer  # J s
    odds: Pointer  # exp(s W)


class Move(NamedTuple):
    """Of the particle in one row or column, between two entries of a configuration."""

    is_row: bool
    line: int
    source: int
    target: int


@compiled
def _entry(size: Sizes, block: Block, entry: int) -> int:
    return block.places[size.n_places + entry]


@compiled
def _offset(size: Sizes, block: Block, is_row: bool, entry: int) -> int:
    site = entry - size.n_sites if entry >= size.n_sites else entry
    return block.places[site] * (size.n_places if is_row else 1)


@compiled
def _line(size: Sizes, block: Block, is_row: bool, offset: int, out: Pointer) -> None:
    others = at(block.offsets, size.side * is_row)
    for j in range(size.side):
        out[j] = block.pairs[offset + others[j]]


@compiled
def _fill(size: Sizes, block: Block, matrix: Pointer) -> None:
    for i in range(size.side):
        _line(size, block, True, block.offsets[i], at(matrix, i * size.side))


@compiled
def build(size: Sizes, block: Block, signs: Pointer, product: Product, spare: Pointer) -> None:
    """From nothing. The amplitude is left as a sign, and its logarithm in `product.logs`."""
    for lane in range(LANES):
        product.rest[lane], product.logs[lane] = 1.0, 0.0
    block.wear[0] = filled(spare, 0)
    _fill(size, block, block.inverse)
    invert(block.inverse, size.side, spare, product)
    if size.kind == SPINLESS:
        for lane in range(LANES):
            product.rest[lane], product.logs[lane] = 1.0, 0.0
        _fill(size, block, at(spare, 1))
        pfaffian(at(spare, 1), size.side, spare, product)

    for i in range(size.n_coupled + size.hidden):  # the odds follow the fields
        block.fields[i] = filled(spare, 0)
    for entry in range(size.width):
        place, sign = _entry(size, block, entry), filled(spare, signs[entry])
        for i in range(size.n_coupled):
            block.fields[i] += sign * block.couplings[place * size.n_coupled + i]
        for h in range(size.hidden):
            block.odds[h] += sign * block.weights[place * size.hidden + h]
    for h in range(size.hidden):
        block.odds[h] = exp(block.odds[h])
        multiply(product, 1 + block.odds[h])
    spare[0] = filled(spare, 0)
    for entry in range(size.n_coupled):
        spare[0] += signs[entry] / 2 * block.fields[_entry(size, block, entry)]
    for lane in range(LANES):
        product.logs[lane] += math.log(abs(product.rest[lane])) + numbers(spare)[lane]
        numbers(block.amplitude)[lane] = math.copysign(1.0, product.rest[lane])


@compiled
def drift(size: Sizes, block: Block, spare: Pointer) -> float:
    """How far the inverse is from taking the first column to a unit vector."""
    n, error = size.side, filled(spare, 0)
    _line(size, block, False, block.offsets[n], spare)
    times(block.inverse, n, n, 1, spare, at(spare, n))
    spare[n] -= 1
    for j in range(n):
        error += magnitude(spare[n + j])
    return total(error)


@compiled
def _jastrow(size: Sizes, block: Block, source: int, target: int) -> Any:
    coupling = block.couplings[source * size.n_coupled + target]
    return exp(2 * (block.fields[target] - block.fields[source]) - 4 * coupling)


@compiled
def amplitudes(
    size: Sizes,
    block: Block,
    move: Move,
    targets: Pointer,
    n_targets: int,
    lines: Pointer,
    spare: Pointer,
    out: Pointer,
) -> None:
    """The terms after the particle has gone to each of `targets`, without the sign of reordering. `lines` is by entry."""
    n = size.side
    own, x, stay, go = spare, at(spare, n), at(spare, 2 * n), at(spare, 2 * n + size.hidden)
    others = at(block.offsets, n * move.is_row)
    if size.kind == SPINS:  # a down spin comes the other way, which gives a new column too
        column = _offset(size, block, False, move.source)
        _line(size, block, False, column, own)
        times(block.inverse, n, n, 1, own, x)
    across, along = (1, n) if move.is_row else (n, 1)
    for j in range(n):
        own[j] = block.inverse[move.line * across + j * along]

    amplitude = block.amplitude[0]
    for first in range(0, n_targets, 2):  # two at a time share their loads
        second = min(first + 1, n_targets - 1)
        one = at(block.pairs, _offset(size, block, move.is_row, targets[first]))
        two = at(block.pairs, _offset(size, block, move.is_row, targets[second]))
        y1 = y2 = filled(out, 0)
        if size.kind == SPINS:
            s1, s2 = one[column], two[column]
            for j in range(n):
                f1, f2 = one[others[j]], two[others[j]]
                y1, y2, s1, s2 = y1 + f1 * own[j], y2 + f2 * own[j], s1 - f1 * x[j], s2 - f2 * x[j]
            b1, b2 = lines[targets[first]], lines[targets[second]]
            y1, y2 = s1 * own[b1] + x[b1] * y1, s2 * own[b2] + x[b2] * y2
        else:
            for j in range(n):
                y1, y2 = y1 + one[others[j]] * own[j], y2 + two[others[j]] * own[j]
        out[first], out[second] = amplitude * y1, amplitude * y2

    source = _entry(size, block, move.source)
    for k in range(n_targets if size.n_coupled else 0):
        out[k] *= _jastrow(size, block, source, _entry(size, block, targets[k]))
    for h in range(size.hidden):
        growth = block.growths[source * size.hidden + h]
        share = 1 / ((1 + block.odds[h]) * growth)
        stay[h], go[h] = share * growth, share * block.odds[h]
    for k in range(n_targets if size.hidden else 0):
        growths, value = at(block.growths, _entry(size, block, targets[k]) * size.hidden), out[k]
        for h in range(size.hidden):
            value *= stay[h] + go[h] * growths[h]
        out[k] = value


@compiled
def follow(size: Sizes, block: Block, move: Move, column: int, scale: float, spare: Pointer) -> float:
    """Makes a move that the offsets have made already. Returns the block's wear.

    An exchange is a new row and then a new `column`. The update of rank two would lose twice the digits near a node.
    """
    n, line = size.side, at(spare, size.side)
    is_double = size.kind == SPINS or size.kind == SPINLESS
    if is_double:
        new_column = block.offsets[n + column]
        block.offsets[n + column] = _offset(
            size, block, False, move.target if size.kind == SPINS else move.source
        )
    _line(size, block, move.is_row, _offset(size, block, move.is_row, move.target), line)
    ratio = replace_line(block.inverse, n, move.is_row, move.line, line, spare)
    block.wear[0] += magnitude(ratio) + 1 / magnitude(ratio)
    if is_double:
        block.offsets[n + column] = new_column
        _line(size, block, False, new_column, line)
        second = replace_line(block.inverse, n, False, column, line, spare)
        block.wear[0] += magnitude(second) + 1 / magnitude(second)
        ratio = ratio * second if size.kind == SPINS else ratio  # a Pfaffian is the root

    source, target = _entry(size, block, move.source), _entry(size, block, move.target)
    if size.n_coupled:
        ratio *= _jastrow(size, block, source, target)
    for i in range(size.n_coupled):
        change = block.couplings[target * size.n_coupled + i] - block.couplings[source * size.n_coupled + i]
        block.fields[i] += 2 * change
    for h in range(size.hidden):
        odds = (
            block.odds[h] * block.growths[target * size.hidden + h] / block.growths[source * size.hidden + h]
        )
        ratio *= (1 + odds) / (1 + block.odds[h])
        block.odds[h] = odds
    block.amplitude[0] *= scale * ratio
    return total(block.wear[0])


@compiled
def add_derivatives(
    size: Sizes, block: Block, signs: Pointer, share: Any, spare: Pointer, out: Pointer
) -> None:
    """Those of the terms' logarithms, times `share`, by the tables of f, of J above its diagonal, and of W."""
    n = size.side
    for j in range(n):
        column, inverse = at(out, block.offsets[n + j]), at(block.inverse, j * n)
        for i in range(n):
            column[block.offsets[i]] += share * inverse[i]
    out, active = at(out, size.n_places**2), at(spare, size.width)
    for entry in range(size.width if size.n_coupled or size.hidden else 0):
        spare[_entry(size, block, entry)] = filled(spare, signs[entry])
    for i in range(size.n_coupled):
        signed, n_above = share * spare[i], size.n_coupled - i - 1
        for j in range(n_above):
            out[j] += signed * spare[i + 1 + j]
        out = at(out, n_above)
    for h in range(size.hidden):
        active[h] = share * block.odds[h] / (1 + block.odds[h])
    for i in range(size.width if size.hidden else 0):
        for h in range(size.hidden):
            out[i * size.hidden + h] += spare[i] * active[h]
