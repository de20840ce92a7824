"""A script that survives being killed: each call of `run` is restored, continued or made anew."""

import json
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import netket as nk
from jax.typing import ArrayLike

from srlab.store import plain, settings
from srlab.store.call import Driver, LiveCall, NetKetsCall
from srlab.store.callbacks import Callbacks
from srlab.store.exits import undisturbed
from srlab.store.formats import RESOLVED_TAG, DamagedError, fingerprint
from srlab.store.journal import CALLBACK, CLOCK, Journal, Point, RunCall
from srlab.store.reuse import Resumption, ScriptRuns
from srlab.store.script import Script, select_store
from srlab.store.store import PARENT
from srlab.store.trees import Packed
from srlab.training.vmc import VMC

# NetKet tells no callback of a SystemExit, so a call can be left open, with its lock held.
_OPEN: dict[tuple[int, str], "Resumable"] = {}


class Resumable(Script):
    def __init__(
        self, name: str, params: Mapping[str, object], experiment: str | None, every: int, resume: str | None
    ) -> None:
        super().__init__(name, params, experiment)
        self.every, self._resume, self._param_hashes = every, resume, settings.of_params(params)
        self._runs: ScriptRuns
        self._parent: str | None = None
        self._saver: _Saver | None = None

    def start(self, driver: Driver) -> None:
        settings.require_resumable(driver)
        live = LiveCall(driver) if isinstance(driver, VMC) else NetKetsCall(driver)
        own = Packed.of(live.capture())  # refuses what cannot be saved, before anything is stored
        code, walk = settings.of_driver(live)
        callbacks = Callbacks(live, walk)
        hashes = code | callbacks.settings() | self._param_hashes | settings.of_start(own)
        self._lock(hashes)
        call = self._runs.next_call(hashes, max(self.next_step, live.start), max(live.n_steps, 0))
        log_of = cache(lambda journal: journal.log(call.index))

        def load(journal: Journal, point: Point) -> Packed | None:
            try:
                state = journal.load(point)
            except DamagedError:
                journal.run.warn(f"Checkpoint {point.step} was damaged, and is passed over.")
                return None
            if live.has_loggers and not set(range(call.first, point.step)) <= set(log_of(journal)):
                return None
            remembered = state and state.header.get("callbacks")  # None if no script can go on from here
            return state if remembered and callbacks.accepts(remembered) else None

        journal, found = self._runs.place(call, load)
        with undisturbed():
            self._enter(journal, driver, found, code)
            self.next_step = found.step if found else call.first
            self.stored_until = journal.logged() if found else 0
            if found:
                self._restore(live, callbacks, found)
            if not (found and found.ended):
                self._saver = _Saver(self, live, callbacks, journal, call)
                self._saver.begin(found.state if found else own, is_saved=bool(found))
        if found and live.has_loggers:
            entries = [log_of(journal)[step] for step in range(call.first, found.step)]
            live.refill([(step, plain.decode(logged)) for step, logged in entries])

    def log(self, step: ArrayLike, log_data: Mapping[str, object], driver: Driver) -> None:
        if self._saver:
            super().log(step, log_data, driver)
            self._saver.log(driver.step_count, log_data)

    def end(self) -> None:
        saver, self._saver = self._saver, None
        with self._open:
            if saver:
                self._runs.previous = saver.end()

    def fail(self, error: BaseException) -> None:
        saver, self._saver = self._saver, None
        try:
            with suppress(Exception):  # the first error is the one to show
                if saver:
                    self._runs.previous = saver.interrupt()
        finally:
            super().fail(error)

    def _lock(self, hashes: dict[str, str]) -> None:
        """Keeps other processes from this script's runs."""
        if self.run is None:
            store, self._parent = select_store(self._experiment)
            self._runs = ScriptRuns(store, self._name, hashes, self._resume)
        slot = threading.get_ident(), self._runs.key
        if slot in _OPEN:
            _OPEN[slot].fail(SystemExit())
        self._hold(self._runs.store, self._runs.key)
        _OPEN[slot] = self
        self._open.callback(_OPEN.pop, slot)

    def _enter(
        self, journal: Journal, driver: Driver, found: Resumption | None, code: dict[str, str]
    ) -> None:
        if (run := journal.run) is not self.run:
            self._use(run, {})
        if found and not found.is_last:  # the run's status is that of its last call
            self._new_params(driver)
            return
        tags = {RESOLVED_TAG: json.dumps({"built": fingerprint(code)})}
        self._work(run, driver, tags | ({PARENT: self._parent} if self._parent else {}))

    def _restore(self, live: LiveCall, callbacks: Callbacks, found: Resumption) -> None:
        callbacks.restore(found.state.header["callbacks"])
        live.restore(found.state.unpack())
        run, ahead = found.journal.run, found.step - live.driver.step_count
        live.replay_clock(lambda: {step - ahead: x for step, x in run.store.history(run.id, "clock").items()})
        where = f"run {run.id} at step {found.step}"
        if found.ended:
            live.take_no_steps()
            self._runs.previous = found.ended
        if found.is_last:
            self._runs.say(
                f"is restored from {where}, without training." if found.ended else f"resumes {where}."
            )


class _Held(NamedTuple):
    step: int
    state: Packed
    memory: list[object] | None  # the callbacks'; None once one has swapped a part of the driver


class _Saver:
    """One call's checkpoints. It holds the last whole step, as an interrupt leaves the driver somewhere within one."""

    def __init__(
        self, script: Resumable, live: LiveCall, callbacks: Callbacks, journal: Journal, call: RunCall
    ) -> None:
        self._script, self._live, self._callbacks = script, live, callbacks
        self._journal, self._call = journal, call
        self._entries: dict[int, object] = {}  # of the log, since the last checkpoint

    def begin(self, state: Packed, is_saved: bool) -> None:
        self._whole = _Held(self._script.next_step, state, self._callbacks.memory())
        self._saved = self._whole.step if is_saved else None
        self._save()  # without a seed, no other process could make this state
        self._journal.note(self._call)
        self._live.after_each_step(self._stepped)
        self._script.start_clock()

    def log(self, step: int, log_data: Mapping[str, object]) -> None:
        """After the script has logged the step. An entry that cannot be stored leaves a gap."""
        if plain.is_plain(entries := _as_logged(log_data)):
            self._entries[self._script.next_step - 1] = [step, plain.encode(entries)]

    def end(self) -> RunCall:
        call = replace(self._call, last=self._script.next_step)
        if (stopper := self._live.stopper()) is None:
            self._save()
            self._journal.note(call)
        else:
            call = replace(call, stopper=CLOCK if isinstance(stopper, nk.callbacks.Timeout) else CALLBACK)
            self._write(self._held(steps_ahead=0), stopped=True)
            self._journal.note(call)  # before the last step's checkpoint, from which it would go on
            if self._whole.step < self._script.next_step:
                self._whole = self._held(steps_ahead=1)
            self._save()
        if call.index and self._saved != call.first:  # the call before it ends in much the same state
            self._journal.remove(Point(call.index, call.first))
        return call

    def interrupt(self) -> RunCall:
        self._save()
        self._script.next_step = max(self._script.next_step, self._script.stored_until)
        return self._call

    @undisturbed()
    def _stepped(self) -> None:
        # The driver counts a step only after the callbacks have seen its end.
        self._whole = self._held(steps_ahead=1)
        if self._whole.step % self._script.every == 0:
            self._save()
        self._script.start_clock()

    def _held(self, steps_ahead: int) -> _Held:
        memory = None if self._live.replaced() else self._callbacks.memory()
        return _Held(self._script.next_step, Packed.of(self._live.capture(steps_ahead)), memory)

    def _save(self) -> None:
        if self._whole.step != self._saved:
            self._write(self._whole)
            self._saved = self._whole.step

    def _write(self, held: _Held, stopped: bool = False) -> None:
        callbacks = None if held.memory is None else self._callbacks.stored(held.memory)
        if callbacks is None:
            swapped = self._live.replaced()
            what = f"changed the driver's {swapped[0]}" if swapped else "keeps more than plain data"
            self._journal.run.warn(
                f"A callback {what}, which no checkpoint holds. A restart goes on from before that."
            )
        self._journal.keep_log(self._call.index, self._entries)
        self._entries = {}
        self._journal.save(
            Point(self._call.index, held.step, stopped), replace(held.state, header={"callbacks": callbacks})
        )


def _as_logged(value: Any) -> Any:
    """With only what NetKet's loggers take from each object."""
    if isinstance(value, Mapping):
        return {key: _as_logged(item) for key, item in value.items()}
    if isinstance(value, nk.stats.OnlineStats):
        return value.get_stats()
    if hasattr(value, "to_dict") and not hasattr(value, "to_compound"):
        return _as_logged(value.to_dict())
    return value
