"""Small matrices, one in each lane, row by row behind a pointer."""

import math
from typing import Any, NamedTuple

from numba.extending import register_jitable

from srlab.compute.lanes import LANES, at, filled, if_greater, magnitude, numbers

compiled: Any = register_jitable(error_model="numpy", no_cfunc_wrapper=True)
Pointer = Any
_RELUCTANCE = 3.0  # by which another row's pivot must be larger, as a swap takes each lane apart


class Product(NamedTuple):
    """Of pivots, lane by lane: `rest` times exp(`logs`), in double precision."""

    rest: Pointer
    logs: Pointer
    spare: Pointer  # one vector
    floor: (
        float  # stands in for a smaller pivot; the determinant times the inverse is then still the adjugate
    )


@compiled
def multiply(product: Product, factor: Any) -> None:
    product.spare[0] = factor
    for lane in range(LANES):
        value = product.rest[lane] * numbers(product.spare)[lane]
        if not 1e-100 < abs(value) < 1e100:
            product.logs[lane] += math.log(abs(value))
            value = math.copysign(1.0, value)
        product.rest[lane] = value


@compiled
def _largest(column: Pointer, first: int, n: int) -> Any:
    """The row of each lane's pivot, from `first` on."""
    size, row = _RELUCTANCE * magnitude(column[first * n]), filled(column, first)
    for other in range(first + 1, n):
        own = magnitude(column[other * n])
        row, size = if_greater(own, size, other, row), if_greater(own, size, own, size)
    return row


@compiled
def _swap(matrix: Pointer, n: int, line: int, others: Pointer, across: int, along: int) -> None:
    """One row or column, with another in each lane."""
    for lane in range(LANES):
        other = int(numbers(others)[lane])
        if other != line:
            one, two = (
                at(numbers(at(matrix, line * across)), lane),
                at(numbers(at(matrix, other * across)), lane),
            )
            for i in range(n):
                k = i * along * LANES
                one[k], two[k] = two[k], one[k]


@compiled
def _floored(pivot: Any, floor: float) -> Any:
    return if_greater(floor, magnitude(pivot), floor, pivot)


@compiled
def invert(matrix: Pointer, n: int, swaps: Pointer, determinant: Product) -> None:
    """In place, by Gauss and Jordan. `swaps` is room for n vectors."""
    for c in range(n):
        swaps[c] = _largest(at(matrix, c), c, n)
        _swap(matrix, n, c, at(swaps, c), n, 1)
        own = at(matrix, c * n)
        pivot = _floored(own[c], determinant.floor)
        multiply(determinant, if_greater(swaps[c], c, 0 - pivot, pivot))
        own[c], scale = filled(own, 1), 1 / pivot
        for j in range(n):
            own[j] *= scale
        for i in range(n):
            if i != c:
                row = at(matrix, i * n)
                factor, row[c] = row[c], filled(row, 0)
                for j in range(n):
                    row[j] -= factor * own[j]
    for c in range(n - 1, -1, -1):
        _swap(matrix, n, c, at(swaps, c), 1, n)


@compiled
def pfaffian(matrix: Pointer, n: int, swaps: Pointer, found: Product) -> None:
    """By Parlett and Reid's elimination, which overwrites the matrix."""
    for c in range(0, n, 2):
        swaps[0] = _largest(at(matrix, c), c + 1, n)
        _swap(matrix, n, c + 1, swaps, n, 1)
        _swap(matrix, n, c + 1, swaps, 1, n)
        first, second = at(matrix, c * n), at(matrix, c * n + n)
        pivot = _floored(first[c + 1], found.floor)
        multiply(found, if_greater(swaps[0], c + 1, 0 - pivot, pivot))
        for i in range(c + 2, n):
            row, u, v = at(matrix, i * n), second[i] / pivot, first[i] / pivot
            for j in range(c + 2, n):
                row[j] += u * first[j] - v * second[j]


@compiled
def times(matrix: Pointer, n: int, across: int, along: int, vector: Pointer, out: Pointer) -> None:
    """out[i] = the sum of matrix[i across + j along] vector[j]. Four lines share each load of the vector."""
    for start in range(0, n, 4):
        i0, i1, i2, i3 = start, min(start + 1, n - 1), min(start + 2, n - 1), min(start + 3, n - 1)
        s0 = s1 = s2 = s3 = filled(out, 0)
        for j in range(n):
            value, line = vector[j], at(matrix, j * along)
            s0 += line[i0 * across] * value
            s1 += line[i1 * across] * value
            s2 += line[i2 * across] * value
            s3 += line[i3 * across] * value
        out[i0], out[i1], out[i2], out[i3] = s0, s1, s2, s3


@compiled
def replace_line(inverse: Pointer, n: int, is_row: bool, index: int, line: Pointer, spare: Pointer) -> Any:
    """Sherman and Morrison's update for a new row or column, which it overwrites. Returns the determinant's factor."""
    across, along = (1, n) if is_row else (n, 1)
    times(inverse, n, across, along, line, spare)
    ratio = spare[index]
    spare[index] -= 1
    scale = 1 / ratio
    for j in range(n):
        line[j] = inverse[index * across + j * along] * scale
    left, right = (line, spare) if is_row else (spare, line)
    for j in range(n):
        row, factor = at(inverse, j * n), left[j]
        for i in range(n):
            row[i] -= factor * right[i]
    return ratio
