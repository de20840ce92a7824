"""What a reader must know before the results: runs that did not end well, and their warnings."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from srlab.experiments.page.tracked import Tracked, condition
from srlab.store.run import ERROR, WARNINGS
from srlab.store.store import RunInfo

_NAMED = 4  # runs, for each warning
COINCIDENT = (
    "Some of MS-SR's quantile shifts coincide, so it mixes fewer filters than it has batches. Much of the kernel's "
    "spectrum is at the floor, as when samples repeat or outnumber the parameters."
)


def notices(shown: Sequence[Tracked]) -> list[str]:
    """A warning that many runs share is given once. Among several experiments, a run is named with its own."""
    found, warned = [], dict[str, list[str]]()
    for tracked in shown:
        parent = tracked.info
        for run in ({parent.id: parent} | tracked.runs).values():
            name = run.name if len(shown) == 1 or run.id == parent.id else f"{parent.name}: {run.name}"
            error = run.tags.get(ERROR)
            # An error that the parent gives too is said once.
            if not (run.id != parent.id and error and error in parent.tags.get(ERROR, "")):
                found += [f"'{name}' {ending}" for ending in _ending(run)]
            for message in _warnings(run):
                warned.setdefault(message, []).append(name)
    for message, names in warned.items():
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        found.append(f"{message} (In {'; '.join(names[:_NAMED])}{more}.)")
    return found


def _ending(run: RunInfo) -> Iterator[str]:
    if run.deleted:
        yield "was deleted, and is left out."
    elif run.status == "RUNNING":
        yield "is unfinished: it is still running, or was killed."
    elif not run.finished:
        verb = "was stopped" if run.status == "KILLED" else condition(run)
        yield f"{verb}: {run.tags.get(ERROR) or 'no cause was recorded'}"


def _warnings(run: RunInfo) -> list[str]:
    if run.deleted:
        return []
    return run.tags.get(WARNINGS, "").splitlines() + ([COINCIDENT] if ended_coincident(run) else [])


def coincide(shifts: Sequence[float]) -> bool:
    return any(math.isclose(a, b, rel_tol=1e-6) for a, b in pairwise(sorted(shifts)))


def ended_coincident(run: RunInfo) -> bool:
    """Whether it trained with MS-SR at quantile shifts, and those of its last step coincide."""
    params, rule = run.params, run.params.get("driver.rule", "")
    by_config = params.get("update.name") == "mssr" and params.get("update.shifts") == "null"
    by_script = rule.startswith("MSSR(") and "shifts=None" in rule
    shifts = [value for key, value in run.metrics.items() if key.startswith("shift/")]
    return (by_config or by_script) and coincide(shifts)
