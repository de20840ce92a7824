"""Finding where along a training run the gap lies in a given band. It sees gaps, and nothing else."""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

Gaps = Mapping[float, float]  # by step, all positive

_FINEST = 2**-10  # of a step. A gap that still jumps over the band is not continuous there.


def search(
    measure: Callable[[float], float], known: Gaps, offered: Iterable[float], low: float, high: float
) -> tuple[float, list[float]]:
    """The step whose gap is in the band, or else nearest to it, and all steps that were measured.

    It takes the `offered` steps in turn, and bisects as soon as two neighbours lie on opposite sides.
    """
    gaps = dict(known)
    remaining = (step for step in offered if step not in gaps)
    while not any(low <= gap <= high for gap in gaps.values()):
        step = _middle(gaps, low)
        if step is None:
            step = next(remaining, None)
        if step is None:
            break
        gaps[step] = measure(step)
    best = min(gaps, key=lambda step: max(low / gaps[step], gaps[step] / high))
    return best, sorted(gaps)


def _middle(gaps: Gaps, level: float) -> float | None:
    """Of the earliest bracket: a whole step while there is one inside it."""
    for early, late in pairwise(sorted(gaps)):
        if (gaps[early] < level) != (gaps[late] < level) and late - early > _FINEST:
            return (early + late) // 2 if late - early > 1 else (early + late) / 2
    return None
