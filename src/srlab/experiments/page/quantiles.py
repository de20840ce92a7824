"""Noticing that MS-SR's quantile shifts coincide."""

import math
from collections.abc import Sequence
from itertools import pairwise

from srlab.store.store import RunInfo

COINCIDENT = (
    "Some of MS-SR's quantile shifts coincide, so it mixes fewer filters than it has batches. Much of the kernel's "
    "spectrum is at the floor, as when samples repeat or outnumber the parameters."
)


def coincide(shifts: Sequence[float]) -> bool:
    return any(math.isclose(a, b, rel_tol=1e-6) for a, b in pairwise(sorted(shifts)))


def ended_coincident(run: RunInfo) -> bool:
    """Whether it trained with MS-SR at quantile shifts, and those of its last step coincide."""
    params, rule = run.params, run.params.get("driver.rule", "")
    by_config = params.get("update.name") == "mssr" and params.get("update.shifts") == "null"
    by_script = rule.startswith("MSSR(") and "shifts=None" in rule
    shifts = [value for key, value in run.metrics.items() if key.startswith("shift/")]
    return (by_config or by_script) and coincide(shifts)
