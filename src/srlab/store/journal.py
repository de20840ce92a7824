"""What a resumable script stores: a record of each call of `run`, and that call's checkpoints."""

import re
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

from srlab.store.formats import DamagedError, decode_arrays, encode_arrays
from srlab.store.run import Run
from srlab.store.trees import Packed

EVERY_STEP = "seconds/step"  # the one metric that each logged step has
CLOCK, CALLBACK = "clock", "callback"  # what may stop a call early
KEPT_BYTES = 2**30
_FOLDER = "checkpoints"


class Point(NamedTuple):
    """A checkpoint between two steps or, if `stopped`, wherever in a step a callback ended the call."""

    call: int
    step: int
    stopped: bool = False

    @property
    def path(self) -> str:
        return f"{_FOLDER}/call_{self.call:04d}_step_{self.step:06d}{'_stopped' * self.stopped}.npz"


@dataclass(frozen=True)
class RunCall:
    """One call of `run`. Steps are counted as the tracked run counts them."""

    index: int
    settings: dict[str, str]  # a hash of each thing that its steps depend on, by a name that users know
    after: str  # a hash of where the calls before it led
    first: int
    target: int
    last: int | None = None  # where it ended, unless it was killed
    stopper: str | None = None

    def begins_as(self, other: "RunCall") -> bool:
        return (self.settings, self.after, self.first) == (other.settings, other.after, other.first)

    def end_for(self, target: int, is_last: bool) -> Point | None:
        """Where it ended, if the same call with this target would end there too."""
        if self.last is None or self.last > target:
            return None
        if self.stopper is None:
            return Point(self.index, self.last) if self.last == target else None
        # A time limit is there to be resumed from, unless the script went on.
        return None if self.stopper == CLOCK and is_last else Point(self.index, self.last, stopped=True)


class Journal:
    def __init__(self, run: Run) -> None:
        self.run, self._store = run, run.store

    def call(self, index: int) -> RunCall | None:
        content = self.run.load(_record(index))
        return RunCall(**{key.name: content[key.name] for key in fields(RunCall)}) if content else None

    def last_call(self) -> RunCall | None:
        indices = [int(match[1]) for match in self._files(r"call_(\d+)\.json")]
        return self.call(max(indices)) if indices else None

    def note(self, call: RunCall) -> None:
        self.run.save(_record(call.index), asdict(call))

    def logged(self) -> int:
        """The step after the last one whose metrics are stored."""
        return max(self._store.history(self.run.id, EVERY_STEP), default=-1) + 1

    def points(self) -> list[Point]:
        matches = self._files(r"call_(\d+)_step_(\d+)(_stopped)?\.npz")
        return sorted(Point(int(match[1]), int(match[2]), bool(match[3])) for match in matches)

    def save(self, point: Point, state: Packed) -> None:
        size = state.save(self.run, point.path)
        for match in self._files(r".*\.partial"):  # left by a kill during a write
            self._store.remove(self.run.id, f"{_FOLDER}/{match[0]}")
        if not point.stopped:
            self._thin(point, max(2, KEPT_BYTES // size))

    def load(self, point: Point) -> Packed | None:
        return Packed.load(self.run, point.path, point.path)

    def remove(self, point: Point) -> None:
        self._store.remove(self.run.id, point.path)

    def keep_log(self, call: int, entries: dict[int, object]) -> None:
        """By step, what NetKet gave its loggers."""
        if entries:
            path = f"{_FOLDER}/call_{call:04d}_log_{min(entries):06d}.npz"
            self._store.write(self.run.id, path, encode_arrays({"entries": list(entries.items())}, {}))

    def log(self, call: int) -> dict[int, Any]:
        entries: dict[int, Any] = {}
        for match in self._files(f"call_{call:04d}_log_.*"):
            with suppress(DamagedError):
                data = self._store.read(self.run.id, f"{_FOLDER}/{match[0]}")
                entries |= dict(decode_arrays(data or b"", match[0])[0]["entries"])
        return entries

    def _files(self, pattern: str) -> list[re.Match[str]]:
        names = sorted(self._store.files(self.run.id, _FOLDER))
        return [match for name in names if (match := re.fullmatch(pattern, name))]

    def _thin(self, newest: Point, room: int) -> None:
        """A script sees the state after each of its calls, so those checkpoints stay whatever their size."""
        points = [point for point in self.points() if not point.stopped and point <= newest]
        ends = {point.call: point for point in points if point.call < newest.call}
        spare = [point for point in points if point != ends.get(point.call)]
        for point in spare[:-room]:
            self.remove(point)


def _record(index: int) -> str:
    return f"{_FOLDER}/call_{index:04d}.json"
