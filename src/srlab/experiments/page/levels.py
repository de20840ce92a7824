"""Excited states and those of other sectors: their energies, gaps and overlaps."""

import math
from dataclasses import dataclass

from srlab.experiments.page.document import Document
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import measured, number
from srlab.stages.results import EVALUATE, OBSERVE, OVERLAP, SECTOR_TAG, Endpoint, Record
from srlab.store.run import WARNINGS

_LEAKING = 0.01  # of a state, in those below it
Place = tuple[str, int]  # a gap's name, or none for the run's own ladder, and a level


@dataclass(frozen=True)
class State:
    place: Place
    training: Record
    endpoint: Endpoint

    @property
    def title(self) -> str:
        (name, level), labels = self.place, self.training.labels
        own = f"level {level}" if "level" in labels or not name else ""
        return ", ".join(filter(None, [name, own])) + (
            " (another spin)" if labels.get("rank", 0) is None else ""
        )


@dataclass(frozen=True)
class Gap:
    name: str
    value: float
    error: float
    exact: float | None

    @classmethod
    def between(cls, name: str, upper: Endpoint, lower: Endpoint) -> "Gap":
        exact = (
            None
            if upper.exact_energy is None or lower.exact_energy is None
            else round(upper.exact_energy - lower.exact_energy, 9)
        )
        return cls(
            name, upper.best_energy - lower.best_energy, math.hypot(upper.best_error, lower.best_error), exact
        )


def _place(record: Record) -> Place:
    return str(record.labels.get("state", "")), int(record.labels.get("level") or 0)


def _by_place(tracked: Tracked, *roles: str) -> dict[Place, Record]:
    return {_place(record): record for record in tracked.manifest if record.role in roles}


def states(tracked: Tracked) -> list[State]:
    """Those with a sound energy, the run's own ladder first."""
    trainings, found = _by_place(tracked, "train", "level"), []
    for place, record in sorted(_by_place(tracked, "evaluate", "level_endpoint").items()):
        endpoint = tracked.result(EVALUATE, record.run_id)
        if place in trainings and endpoint.ranked(
            endpoint.objection(tracked.runs[record.run_id].tags.get(WARNINGS, ""))
        ):
            found.append(State(place, trainings[place], endpoint))
    return found


def _base(found: list[State]) -> State | None:
    """The lowest level that the run's own target counts."""
    return next((s for s in found if not s.place[0] and s.training.labels.get("rank", 0) == 0), None)


def gaps(tracked: Tracked) -> list[Gap]:
    """Of the run's own state if that is excited, and of each state under `gaps`."""
    found = states(tracked) if tracked.records("level", required=False) else []
    if (base := _base(found)) is None:
        return []
    tops = [s for s in found if s is not base and s.training.labels.get("is_target", 1)]
    return [Gap.between(s.place[0] or s.title, s.endpoint, base.endpoint) for s in tops]


def section(tracked: Tracked, document: Document) -> None:
    _chain(tracked, document)
    if not tracked.records("level", required=False):
        return
    found, named = states(tracked), gaps(tracked)
    for gap in named:
        exact = "" if gap.exact is None else f" (exact: {number(gap.exact, 5)})"
        figures = {f"gap/{gap.name}": gap.value, f"gap/{gap.name}_error": gap.error}
        document.found(f"The gap to '{gap.name}' is {measured(gap.value, gap.error, 5)}{exact}.", figures)
    document.heading("Levels and gaps")
    overlaps, spins = _by_place(tracked, "overlap"), _by_place(tracked, "spin")
    rows, pairs = [], []
    for state in found:
        rows.append(row := _row(tracked, state, _base(found)))
        if state.place in spins:
            spin = tracked.result(OBSERVE, spins[state.place].run_id).values[0]
            row |= {"total_spin": spin.value, "total_spin_error": spin.error}
        if state.place in overlaps:
            below = tracked.result(OVERLAP, overlaps[state.place].run_id)
            row |= {"overlap": sum(below.values), "overlap_error": math.hypot(*below.errors)}
            for level, (value, error) in enumerate(zip(below.values, below.errors, strict=True)):
                pairs.append(
                    {"state": state.title, "with_level": level, "overlap": value, "overlap_error": error}
                )
            if sum(below.values) > _LEAKING + 3 * math.hypot(*below.errors):
                document.notices.append(
                    f"{sum(below.values):.0%} of the state '{state.title}' lies in those below it, so its energy is too low."
                )
    caption = f"Each state that was trained, in {tracked.units}, with one standard error. A sum over all states has none. "
    caption += (
        "Gaps are from the run's own lowest level, and the overlap is the squared one with all levels below."
    )
    unknown = [
        key for key in ("exact_energy", "exact_gap", "sector") if not any(row.get(key) for row in rows)
    ]
    headers = {"total_spin": "Spin squared"} | dict.fromkeys(["run_id", *unknown])
    document.table("levels", rows, caption, headline=True, headers=headers)
    if pairs:
        document.table("overlaps", pairs, "The squared overlap of each level with each one below it.")


def _row(tracked: Tracked, state: State, base: State | None) -> dict[str, object]:
    end, sector = state.endpoint, tracked.runs[state.training.run_id].tags.get(SECTOR_TAG, "")
    row: dict[str, object] = {"state": state.title, "run_id": state.training.run_id}
    row["sector"] = sector.rpartition(" (")[0].replace(" in units of 2π/L", "")
    row |= {"energy": end.best_energy, "energy_error": end.best_error, "exact_energy": end.exact_energy}
    if base:
        gap = Gap.between("", end, base.endpoint)
        row |= {"gap": gap.value, "gap_error": 0.0 if state is base else gap.error, "exact_gap": gap.exact}
    return row


def _chain(tracked: Tracked, document: Document) -> None:
    for record in tracked.records("outdone", required=False):
        name = tracked.runs[record.run_id].name
        document.notices.append(
            f"A fresh start ended lower than '{name}', and replaces it. A level may have crossed."
        )
