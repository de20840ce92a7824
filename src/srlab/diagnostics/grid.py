"""Extending a grid of shifts by decades, where the lowest residual lies at its edge. Loads no JAX."""

from collections.abc import Mapping, Sequence
from typing import Literal

Side = Literal["lower", "upper"]
Curve = Mapping[float, float]  # the residual at each shift

_DECADES: dict[Side, range] = {"lower": range(-1, -5, -1), "upper": range(1, 7)}
_BRACKETS = 1.2  # an end this many times the minimum shows it clearly
_LEVEL = 0.005  # a relative difference that counts as none


def ladder(grid: Sequence[float], side: Side) -> list[float]:
    """The decades beyond one end, nearest first. They are solved together, as that costs no more than one."""
    end = min(grid) if side == "lower" else max(grid)
    return [float(f"{end * 10.0**decade:.12g}") for decade in _DECADES[side]]


def open_sides(curve: Curve, margin: float = 0.0) -> list[Side]:
    """The ends whose residual is the lowest, or within the fraction `margin` of it."""
    ends: dict[Side, float] = {"lower": min(curve), "upper": max(curve)}
    return [side for side, end in ends.items() if curve[end] <= (1 + margin) * min(curve.values())]


def needed(curve: Curve, grid: Sequence[float], no_update: float) -> list[float]:
    """The grid, and the decades of `curve` that it takes to bracket a minimum at its edge.

    A side also ends where the curve meets the residual of no update, or has gone flat.
    """
    kept = {shift: curve[shift] for shift in grid}
    for side in open_sides(kept):
        last = kept[min(grid) if side == "lower" else max(grid)]
        for shift in (shift for shift in ladder(grid, side) if shift in curve):
            kept[shift] = residual = curve[shift]
            limit = last if side == "lower" else no_update
            if residual >= _BRACKETS * min(kept.values()) or abs(residual - limit) <= _LEVEL * limit:
                break
            last = residual
    return sorted(kept)
