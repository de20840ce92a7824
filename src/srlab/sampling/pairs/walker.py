"""One chain's blocks of terms: where they lie in memory, and how they keep up with its moves."""

import math
from typing import NamedTuple

import numpy as np

from srlab.compute.lanes import LANES, at, filled, numbers, total
from srlab.physics.pairs.pairing import ELECTRONS, SPINS
from srlab.sampling.pairs.matrices import Pointer, Product, compiled
from srlab.sampling.pairs.terms import Block, Move, Sizes, build, drift, follow


class Limits(NamedTuple):
    pivot: float  # the least
    wear: float  # beyond it a block is built afresh; its amplitudes keep errors that its inverses forget
    drift: float  # likewise, before a measurement


class Tables(NamedTuple):
    """psi as blocks, one for each table and permutation."""

    values: np.ndarray  # (tables, f + J + W + exp(2 W), lanes)
    places: np.ndarray  # (permutations, places + width)
    characters: np.ndarray  # (blocks, channels, lanes): the real part, and any imaginary one
    coordinates: np.ndarray  # (tables, derivatives, lanes): the parameter behind each
    slopes: np.ndarray  # and its factor


class Memory(NamedTuple):
    """One thread's."""

    blocks: np.ndarray  # (blocks, 2 + inverse + fields + odds, lanes)
    logs: np.ndarray  # (blocks + 1, lanes), in double precision
    spare: np.ndarray
    sums: np.ndarray  # (1 + moves, channels, lanes)
    derivatives: np.ndarray  # (channels, derivatives, lanes)
    indices: np.ndarray  # (6, room)
    odds: np.ndarray  # (width,)


class Found(NamedTuple):
    """By chain and sample."""

    signs: np.ndarray
    logs: np.ndarray
    ratios: np.ndarray
    gradients: np.ndarray  # (chains, length, channels, parameters); it may have no parameters
    counts: np.ndarray  # (chains, 2): of accepted moves, and of repaired blocks


class Walker(NamedTuple):
    size: Sizes
    limits: Limits
    n_tables: int
    n_permutations: int
    n_channels: int
    table_length: int
    block_length: int
    values: Pointer
    places: Pointer
    characters: Pointer
    blocks: Pointer
    logs: Pointer
    spare: Pointer
    moved: Pointer  # the terms after each of one particle's moves
    sums: Pointer
    signs: Pointer
    sites: Pointer  # of each row, and then of each column
    lines: Pointer  # the row or column at each entry
    offsets: Pointer
    counts: Pointer


class Pending(NamedTuple):
    """What the blocks have yet to follow."""

    move: Move
    column: int
    scale: float  # zero for no move
    level: float  # the logarithm of the amplitudes' unit, after it


@compiled
def _block(w: Walker, index: int) -> Block:
    size, n = w.size, w.size.side
    pairs = at(w.values, index // w.n_permutations * w.table_length)
    places = at(w.places, index % w.n_permutations * (size.n_places + size.width))
    for i in range(n):
        w.offsets[i], w.offsets[n + i] = places[w.sites[i]] * size.n_places, places[w.sites[n + i]]
    couplings, own = at(pairs, size.n_places**2), at(w.blocks, index * w.block_length)
    weights, fields = at(couplings, size.width * size.n_coupled), at(own, 2 + n * n)
    growths, odds = at(weights, size.width * size.hidden), at(fields, size.n_coupled)
    return Block(
        pairs, couplings, weights, growths, places, w.offsets, own, at(own, 1), at(own, 2), fields, odds
    )


@compiled
def _build(w: Walker, block: Block, index: int) -> None:
    rest = at(w.logs, w.n_tables * w.n_permutations * LANES)
    build(w.size, block, w.signs, Product(rest, at(w.logs, index * LANES), w.moved, w.limits.pivot), w.spare)


@compiled
def _in_units(w: Walker, index: int, level: float) -> None:
    amplitude = numbers(at(w.blocks, index * w.block_length))
    for lane in range(LANES):
        amplitude[lane] *= math.exp(w.logs[index * LANES + lane] - level)


@compiled
def begin(w: Walker) -> Pending:
    size, n_blocks = w.size, w.n_tables * w.n_permutations
    for species in range(2):
        first, count = size.n_sites * species * (size.kind == ELECTRONS), 0
        for site in range(size.n_sites):
            if w.signs[first + site] == (-1 if species and size.kind == SPINS else 1):
                w.sites[species * size.side + count], w.lines[first + site] = site, count
                count += 1
        for spare in range(size.side - count):
            w.sites[species * size.side + count + spare] = size.n_sites + spare
    level = -np.inf
    for index in range(n_blocks):
        _build(w, _block(w, index), index)
        for lane in range(LANES):
            level = max(level, w.logs[index * LANES + lane])
    for index in range(n_blocks):
        _in_units(w, index, level)
    return Pending(Move(True, 0, 0, 0), 0, 0.0, level)


@compiled
def caught_up(w: Walker, index: int, last: Pending, is_checked: bool) -> Block:
    block, is_sound = _block(w, index), True
    if last.scale:
        is_sound = follow(w.size, block, last.move, last.column, last.scale, w.spare) < w.limits.wear
    if not is_sound or (is_checked and not drift(w.size, block, w.spare) < w.limits.drift):
        _build(w, block, index)
        _in_units(w, index, last.level)
        w.counts[1] += 1
    return block


@compiled
def add_terms(w: Walker, index: int, terms: Pointer, n: int, first: int) -> None:
    for channel in range(w.n_channels):
        character, sums = (
            w.characters[index * w.n_channels + channel],
            at(w.sums, first * w.n_channels + channel),
        )
        for k in range(n):
            sums[k * w.n_channels] += character * terms[k]


@compiled
def taken(w: Walker, k: int) -> complex:
    """One of the sums, which begins again."""
    sums = at(w.sums, k * w.n_channels)
    value = complex(total(sums[0]), total(sums[1]) if w.n_channels == 2 else 0.0)
    sums[0] = sums[w.n_channels - 1] = filled(sums, 0)
    return value
