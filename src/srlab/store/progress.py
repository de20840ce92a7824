"""The checkpoints of one call of `run`, as it takes its steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import netket as nk

from srlab.store import plain
from srlab.store.callbacks import Callbacks
from srlab.store.exits import undisturbed
from srlab.store.internals import Loop
from srlab.store.journal import Call, Journal, Point
from srlab.store.script import Script
from srlab.store.trees import Packed


class _Held(NamedTuple):
    step: int
    state: Packed
    memory: list[object] | None  # the callbacks'; None once one has swapped a part of the driver


class Progress:
    """It holds the state after the last whole step, as an interrupt leaves the driver somewhere within one."""

    def __init__(
        self, loop: Loop, callbacks: Callbacks, journal: Journal, script: Script, call: Call, every: int
    ) -> None:
        self.loop, self._callbacks, self._journal, self._script = loop, callbacks, journal, script
        self._call, self._every = call, every
        self._whole: _Held | None = None
        self._saved: int | None = None
        self._entries: dict[int, object] = {}  # of the log, since the last checkpoint

    def begin(self, step: int, state: Packed, is_saved: bool) -> None:
        self._whole, self._saved = _Held(step, state, self._callbacks.memory()), step if is_saved else None
        self._script.next_step = step
        self._script.stored_until = self._journal.logged() if is_saved else 0
        self._save()  # without a seed, no other process could make this state
        self._journal.note(self._call)
        self.loop.after_each_step(self._stepped)
        self._script.start_clock()

    def log(self, step: int, log_data: Mapping[str, object]) -> None:
        """After the script has logged the step. An entry that cannot be stored leaves a gap."""
        if plain.is_plain(entries := _as_logged(log_data)):
            self._entries[self._script.next_step - 1] = [step, plain.encode(entries)]

    def end(self, stopper: str | None) -> Call:
        call = replace(self._call, last=self._script.next_step, stopper=stopper)
        if stopper is None:
            self._save()
            self._journal.note(call)
        else:
            point = Point(call.index, self._script.next_step, stopped=True)
            self._write(point, self._held(steps_ahead=0))
            self._journal.note(call)  # before the last step's checkpoint, from which it would go on
            if self._whole and self._whole.step < point.step:
                self._whole = self._held(steps_ahead=1)
            self._save()
        if call.index and self._saved != call.first:  # the call before it ends in much the same state
            self._journal.remove(Point(call.index, call.first))
        return call

    def interrupt(self) -> Call:
        self._save()
        self._script.next_step = max(self._script.next_step, self._script.stored_until)
        return self._call

    @undisturbed()
    def _stepped(self) -> None:
        # The driver counts a step only after the callbacks have seen its end.
        self._whole = self._held(steps_ahead=1)
        if self._script.next_step % self._every == 0:
            self._save()
        self._script.start_clock()

    def _held(self, steps_ahead: int) -> _Held:
        memory = None if self.loop.replaced() else self._callbacks.memory()
        return _Held(self._script.next_step, Packed.of(self.loop.capture(steps_ahead)), memory)

    def _save(self) -> None:
        if self._whole and self._whole.step != self._saved:
            self._write(Point(self._call.index, self._whole.step), self._whole)
            self._saved = self._whole.step

    def _write(self, point: Point, held: _Held) -> None:
        callbacks = None if held.memory is None else self._callbacks.stored(held.memory)
        if callbacks is None:
            what = (
                f"changed the driver's {self.loop.replaced()[0]}"
                if self.loop.replaced()
                else "keeps more than plain data"
            )
            self._journal.run.warn(
                f"A callback {what}, which no checkpoint holds. A restart goes on from before that."
            )
        self._journal.keep_log(point.call, self._entries)
        self._entries = {}
        self._journal.save(point, replace(held.state, callbacks=callbacks))


def _as_logged(value: Any) -> Any:
    """With only what NetKet's loggers take from each object."""
    if isinstance(value, Mapping):
        return {key: _as_logged(item) for key, item in value.items()}
    if isinstance(value, nk.stats.OnlineStats):
        return value.get_stats()
    return (
        _as_logged(value.to_dict())
        if hasattr(value, "to_dict") and not hasattr(value, "to_compound")
        else value
    )
