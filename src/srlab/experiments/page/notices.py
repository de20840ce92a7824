"""What a reader must know before the results: runs that did not end well, and their warnings."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd

from srlab.experiments.page import wording
from srlab.experiments.page.document import Document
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
            is_said = run.id != parent.id and error and error in parent.tags.get(ERROR, "")
            if not is_said and (run.deleted or not run.finished):
                found.append(f"'{name}' {_ending(run)}")
            for message in _warnings(run):
                warned.setdefault(message, []).append(name)
    for message, names in warned.items():
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        found.append(f"{message} (In {'; '.join(names[:_NAMED])}{more}.)")
    return found


def divergences(document: Document, runs: pd.DataFrame, methods: Mapping[str, str]) -> None:
    """Counts and lists the `runs` that have a `failure`, by their `system`, `method` and `seed`."""
    failed = [
        f"{run.system}, {wording.method(run.method, methods)}, seed {run.seed}: {run.failure}"
        for run in runs[runs["failure"].notna()].itertuples()
    ]
    sentence = f"Of {wording.count(len(runs), 'run')}, {len(failed) or 'none'} diverged."
    document.found(sentence, {"diverged": len(failed)})
    document.heading("Divergences")
    document.items(failed or ["No run diverged."])


def _ending(run: RunInfo) -> str:
    if run.deleted:
        return "was deleted, and is left out."
    if run.status == "RUNNING":
        return "is unfinished: it is still running, or was killed."
    verb = "was stopped" if run.status == "KILLED" else condition(run)
    return f"{verb}: {run.tags.get(ERROR) or 'no cause was recorded'}"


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
