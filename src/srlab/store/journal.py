"""What a resumable script stores: a record of each call of `run`, and that call's checkpoints."""

import re
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from srlab.store.formats import DamagedError, decode_arrays, encode_arrays
from srlab.store.run import Run

if TYPE_CHECKING:
    from srlab.store.trees import Packed

EVERY_STEP = "seconds/step"  # the one metric that each logged step has
KEPT_BYTES = 2**30
_FOLDER = "checkpoints"
_POINT = re.compile(r"call_(\d+)_step_(\d+)(_stopped)?\.npz")
_BATCH = 500


@dataclass(frozen=True)
class Call:
    """One call of `run`. Steps are counted as the tracked run counts them."""

    index: int
    settings: dict[str, str]  # a hash of each thing that its steps depend on, by a name that users know
    after: str  # a hash of where the calls before it led
    first: int
    target: int
    last: int | None = None  # where it ended, unless it was killed
    stopper: str | None = None  # what stopped it early: the clock, or a callback

    def begins_as(self, other: "Call") -> bool:
        return (self.settings, self.after, self.first) == (other.settings, other.after, other.first)


class Point(NamedTuple):
    """A checkpoint between two steps or, if `stopped`, wherever in a step a callback ended the call."""

    call: int
    step: int
    stopped: bool = False

    @property
    def path(self) -> str:
        return f"{_FOLDER}/call_{self.call:04d}_step_{self.step:06d}{'_stopped' * self.stopped}.npz"


class Journal:
    def __init__(self, run: Run) -> None:
        self.run, self._store = run, run.store
        self.damaged: set[Point] = set()  # those that `load` has come across

    def call(self, index: int) -> Call | None:
        content = self.run.load(_record(index))
        return content and Call(**{key.name: content[key.name] for key in fields(Call)})  # type: ignore[return-value]

    def note(self, call: Call) -> None:
        self.run.save(_record(call.index), asdict(call))

    def logged(self) -> int:
        """The step after the last one whose metrics are stored."""
        return max(self._store.history(self.run.id, EVERY_STEP), default=-1) + 1

    def points(self) -> list[Point]:
        matches = filter(None, map(_POINT.fullmatch, self._store.files(self.run.id, _FOLDER)))
        return sorted(Point(int(match[1]), int(match[2]), bool(match[3])) for match in matches)

    def save(self, point: Point, state: "Packed") -> None:
        self.run.flush()  # no step before a checkpoint is run again, so its metrics must be safe first
        data = state.encode()
        self._store.write(self.run.id, point.path, data)
        for name in self._store.files(self.run.id, _FOLDER):
            if name.endswith(".partial"):  # left by a kill during a write
                self._store.remove(self.run.id, f"{_FOLDER}/{name}")
        if not point.stopped:
            self._thin(point, max(2, KEPT_BYTES // len(data)))

    def load(self, point: Point) -> "Packed | None":
        from srlab.store.trees import Packed  # needs JAX, which reading the records does not

        data = self._store.read(self.run.id, point.path)
        try:
            return None if data is None else Packed.decode(data, point.path)
        except DamagedError:
            self.damaged.add(point)
            return None

    def keep_log(self, call: int, entries: dict[int, object]) -> None:
        """By step, what NetKet gave its loggers."""
        if entries:
            path = f"{_FOLDER}/call_{call:04d}_log_{min(entries):06d}.npz"
            self._store.write(self.run.id, path, encode_arrays({"entries": list(entries.items())}, {}))

    def log(self, call: int) -> dict[int, Any]:
        entries: dict[int, Any] = {}
        for name in self._logs(call):
            with suppress(DamagedError):
                entries |= dict(decode_arrays(self._store.read(self.run.id, name) or b"", name)[0]["entries"])
        return entries

    def _logs(self, call: int) -> list[str]:
        names = sorted(self._store.files(self.run.id, _FOLDER))
        return [f"{_FOLDER}/{name}" for name in names if name.startswith(f"call_{call:04d}_log_")]

    def remove(self, point: Point) -> None:
        self._store.remove(self.run.id, point.path)

    def copy_to(self, other: "Journal", until: Point) -> None:
        """All that came before this point, and its checkpoint. The record of its own call is left to write."""
        source, store = self.run.id, self._store
        later = re.compile(r"from_step_(\d+)\.")
        params = {
            key: value
            for key, value in store.info(source).params.items()
            if not (match := later.match(key)) or int(match[1]) < until.step
        }
        store.log(other.run.id, params=params)
        self._copy_log(other.run.id, until.step)
        paths = [point.path for point in self.points() if point <= until]
        paths += [path for call in range(until.call + 1) for path in self._logs(call)]
        for path in [*paths, *map(_record, range(until.call))]:
            store.write(other.run.id, path, store.read(source, path) or b"")

    def _copy_log(self, target: str, until: int) -> None:
        source, store, now = self.run.id, self._store, int(1000 * time.time())
        for key, history in store.metrics(source).items():
            rows = [(key, value, now, step) for step, value in history.items() if step < until]
            for start in range(0, len(rows), _BATCH):
                store.log(target, rows[start : start + _BATCH])
        for name in store.files(source, "arrays"):
            if name.startswith("from_step_"):
                header, arrays = decode_arrays(store.read(source, f"arrays/{name}") or b"", name)
                if kept := {key: x for key, x in arrays.items() if int(key.rpartition("/")[2]) < until}:
                    store.write(target, f"arrays/{name}", encode_arrays(header, kept))

    def _thin(self, newest: Point, room: int) -> None:
        """A script sees the state after each of its calls, so those checkpoints stay whatever their size."""
        points = [point for point in self.points() if not point.stopped and point <= newest]
        ends = {point.call: point for point in points if point.call < newest.call}
        spare = [point for point in points if point != ends.get(point.call)]
        for point in spare[:-room]:
            self.remove(point)


def _record(index: int) -> str:
    return f"{_FOLDER}/call_{index:04d}.json"
