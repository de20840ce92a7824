"""What an earlier run can do for the call of `run` that a script makes now."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from srlab.store.journal import Call, Journal, Point
from srlab.store.trees import Packed

CLOCK, CALLBACK = "clock", "callback"  # what may stop a call early
Load = Callable[[Journal, Point], Packed | None]


class Action(IntEnum):
    BRANCH = 0  # a new run takes over from a checkpoint, as this one's later steps must stand
    CONTINUE = 1
    RESTORE = 2  # the call was made before, and takes no step


@dataclass(frozen=True)
class Plan:
    action: Action
    journal: Journal
    stored: Call
    point: Point
    state: Packed | None  # None if no checkpoint is left, and the call starts over
    is_last: bool

    @property
    def merit(self) -> tuple[int, int, bool]:
        return self.action, self.point.step, self.is_last


def plan(journal: Journal, stored: Call, target: int, load: Load) -> Plan:
    """`stored` has this call's settings. `load` gives a checkpoint, if this call can go on from it."""
    is_last = journal.call(stored.index + 1) is None
    if stored.last is not None and _ends_alike(stored, target, is_last):
        end = Point(stored.index, stored.last, stopped=stored.stopper is not None)
        if state := load(journal, end):
            return Plan(Action.RESTORE, journal, stored, end, state, is_last)
    logged = journal.logged()
    action = Action.CONTINUE if is_last and logged <= target else Action.BRANCH
    for point in reversed(journal.points()):
        is_usable = point.call == stored.index and point.step <= target and not point.stopped
        if is_usable and (state := load(journal, point)):
            return Plan(action, journal, stored, point, state, is_last)
    action = action if logged <= stored.first else Action.BRANCH
    return Plan(action, journal, stored, Point(stored.index, stored.first), None, is_last)


def _ends_alike(stored: Call, target: int, is_last: bool) -> bool:
    assert stored.last is not None
    if stored.stopper is None:
        return stored.last == target
    if stored.last > target:
        return False
    # A time limit is there to be resumed from, unless the script went on.
    return stored.stopper != CLOCK or not is_last
