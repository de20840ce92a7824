"""The checkpoints of one call of `run`, as it takes its steps."""

from dataclasses import replace

from srlab.tracking.internals import Loop
from srlab.tracking.journal import Call, Journal, Point
from srlab.tracking.script import Script
from srlab.tracking.trees import Packed


class Progress:
    """It holds the state after the last whole step, as an interrupt leaves the driver somewhere within one."""

    def __init__(self, loop: Loop, journal: Journal, script: Script, call: Call, every: int) -> None:
        self.loop, self._journal, self._script, self._call, self._every = loop, journal, script, call, every
        self._whole: tuple[int, Packed] | None = None
        self._saved: int | None = None

    def begin(self, step: int, state: Packed, is_saved: bool) -> None:
        self._whole, self._saved = (step, state), step if is_saved else None
        self._script.next_step = step
        self._script.stored_until = self._journal.logged() if is_saved else 0
        self._save()  # without a seed, no other process could make this state
        self._journal.note(self._call)
        self.loop.after_each_step(self._stepped)
        self._script.start_clock()

    def end(self, stopper: str | None) -> Call:
        call = replace(self._call, last=self._script.next_step, stopper=stopper)
        if stopper is None:
            self._save()
            self._journal.note(call)
        else:
            point = Point(call.index, self._script.next_step, stopped=True)
            self._journal.save(point, Packed.of(self.loop.capture()))
            self._journal.note(call)  # before the last step's checkpoint, from which it would go on
            if self._whole and self._whole[0] < point.step:
                self._hold()
            self._save()
        if call.index and self._saved != call.first:  # the call before it ends in much the same state
            self._journal.remove(Point(call.index, call.first))
        return call

    def interrupt(self) -> Call:
        self._save()
        self._script.next_step = max(self._script.next_step, self._script.stored_until)
        return self._call

    def _stepped(self) -> None:
        self._hold()
        for part in self.loop.replaced():
            self._journal.run.warn(
                f"A callback changed the driver's {part}, which a checkpoint cannot hold. "
                "To resume exactly, change it between calls of `run`."
            )
        if self._script.next_step % self._every == 0:
            self._save()
        self._script.start_clock()

    def _hold(self) -> None:
        """The driver counts a step only after the callbacks have seen its end."""
        self._whole = self._script.next_step, Packed.of(self.loop.capture(steps_ahead=1))

    def _save(self) -> None:
        if self._whole and self._whole[0] != self._saved:
            step, state = self._whole
            self._journal.save(Point(self._call.index, step), state)
            self._saved = step
