"""Bonds and symmetries of chains and rectangles. Site (x, y) has the index x * Ly + y."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from jaxtyping import Int
from netket.utils.group import Identity, Permutation, PermutationGroup

Shape = tuple[int, ...]
Bond = tuple[int, int]


def bonds(
    shape: Shape, offsets: Iterable[Shape], wraps: tuple[bool, ...], origins: Iterable[Shape] | None = None
) -> list[Bond]:
    """Pairs of sites an offset apart. A pair that a short periodic side joins twice counts once."""
    pairs = set()
    for origin, offset in product(np.ndindex(shape) if origins is None else origins, offsets):
        end = np.add(origin, offset)
        if all(wrap or 0 <= e < side for wrap, e, side in zip(wraps, end, shape, strict=True)):
            i, j = sorted(int(np.ravel_multi_index(tuple(s), shape, mode="wrap")) for s in (origin, end))
            if i != j:
                pairs.add((i, j))
    return sorted(pairs)


def nearest_bonds(shape: Shape, periodic: bool) -> list[Bond]:
    return bonds(shape, map(tuple, np.eye(len(shape), dtype=int)), (periodic,) * len(shape))


def next_nearest_bonds(shape: Shape, wraps: tuple[bool, ...]) -> list[Bond]:
    return bonds(shape, [(2,)] if len(shape) == 1 else [(1, 1), (1, -1)], wraps)


def dimer_bonds(shape: Shape, periodic: bool) -> list[Bond]:
    """Shastry-Sutherland's orthogonal dimers: one diagonal in every other plaquette."""
    sites, wraps = list(np.ndindex(shape)), (periodic, periodic)
    rising = bonds(shape, [(1, 1)], wraps, [(x, y) for x, y in sites if x % 2 == 0 and y % 2 == 0])
    falling = bonds(shape, [(1, -1)], wraps, [(x, y) for x, y in sites if x % 2 == 1 and y % 2 == 0])
    return sorted({*rising, *falling})


def translations(shape: Shape, stride: int = 1) -> Int[np.ndarray, "n sites"]:
    """Site permutations for the shifts by multiples of `stride`. The identity is first."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    shifts = product(*(range(0, side, stride) for side in shape))
    return np.array([np.roll(sites, shift, range(len(shape))).ravel() for shift in shifts])


def symmetry_group(shape: Shape, name: str) -> Int[np.ndarray, "n sites"]:
    """Site permutations of `translations` or `translations_c4`."""
    turns = range(4 if name == "translations_c4" else 1)
    shifted = translations(shape).reshape(-1, *shape)
    return np.array([(np.rot90(s, turn) if turn else s).ravel() for turn in turns for s in shifted])


def side_group(shape: Shape, wraps: tuple[bool, ...]) -> PermutationGroup | None:
    """Where a side is open: its mirror, times each other side's mirror or translations. The identity is first.

    They commute, so every state has a character of one dimension, which short trials can find.
    """
    if all(wraps):
        return None
    sites = np.arange(np.prod(shape)).reshape(shape)
    orders = [
        [np.roll(np.arange(side), k) for k in range(side)]
        if wrap
        else [np.arange(side), np.arange(side)[::-1]]
        for side, wrap in zip(shape, wraps, strict=True)
    ]
    _, *images = (sites[np.ix_(*each)].ravel() for each in product(*orders))
    return PermutationGroup(
        [Identity(), *(Permutation(permutation_array=each) for each in images)], sites.size
    )
