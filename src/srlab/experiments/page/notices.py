"""What a reader must know before the results: runs that did not end well, and their warnings."""

from collections.abc import Iterator, Sequence

from srlab.experiments.page.quantiles import COINCIDENT, ended_coincident
from srlab.experiments.page.tracked import Tracked, condition
from srlab.store.run import ERROR, WARNINGS
from srlab.store.store import RunInfo

_NAMED = 4  # runs, for each warning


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
