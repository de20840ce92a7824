"""A script that survives being killed: each call of `run` is restored, continued or made anew."""

import json
import threading
from collections.abc import Hashable, Mapping
from contextlib import ExitStack, suppress
from functools import cache

import netket as nk
from jax.typing import ArrayLike

from srlab.store import plain, settings
from srlab.store.callbacks import Callbacks
from srlab.store.exits import closed_on_exit, undisturbed
from srlab.store.formats import RESOLVED_TAG, fingerprint
from srlab.store.internals import Driver, Loop
from srlab.store.journal import Call, Journal, Point
from srlab.store.lineage import Lineage, start_of
from srlab.store.plans import CALLBACK, CLOCK, Action, Plan
from srlab.store.progress import Progress
from srlab.store.script import Script
from srlab.store.selection import select_store
from srlab.store.store import PARENT
from srlab.store.trees import Packed

# NetKet tells no callback of a SystemExit, so a call can be left open, with its lock held.
_OPEN: dict[tuple[int, str], "Resumable"] = {}


class Resumable:
    """One state's calls of `run`, one after the other."""

    def __init__(
        self,
        name: str,
        params: Mapping[str, object],
        texts: Mapping[Hashable, str],
        experiment: str | None,
        every: int,
        resume: str | None,
    ) -> None:
        self._name, self._experiment, self._every, self._resume = name, experiment, every, resume
        self._params, self._texts = settings.of_params(params), texts
        self._lineage: Lineage | None = None
        self._script: Script | None = None
        self._after = ""
        self._open = ExitStack()
        self._progress: Progress | None = None

    def start(self, driver: Driver) -> None:
        settings.require_resumable(driver)
        loop = Loop(driver)
        own = Packed.of(loop.capture())  # refuses what cannot be saved, before anything is stored
        code, walk = settings.of_driver(driver)
        callbacks = Callbacks(loop.actors, driver, walk)
        described = code | callbacks.settings() | self._params | settings.of_start(own)
        lineage = self._lock(described)
        index = lineage.previous.index + 1 if lineage.previous else 0
        first = max(self._script.next_step if self._script else 0, loop.start)
        call = Call(index, described, self._after, first, first + max(loop.n_steps, 0))
        log_of = cache(lambda journal: journal.log(index) if loop.has_loggers else None)

        def load(journal: Journal, point: Point) -> Packed | None:
            state, log = journal.load(point), log_of(journal)
            has_log = log is None or all(step in log for step in range(first, point.step))
            return (
                state
                if state and state.callbacks and callbacks.accepts(state.callbacks) and has_log
                else None
            )

        plan = lineage.place(call, load)
        with undisturbed():
            self._enter(lineage, driver, plan, code)
            if plan is None:
                self._progress_of(loop, callbacks, call).begin(first, own, is_saved=False)
                return
            self._restore(lineage, loop, callbacks, call, plan)
        if log := log_of(plan.journal):
            loop.refill(
                [(log[step][0], plain.decode(log[step][1])) for step in range(first, plan.point.step)]
            )

    def log(self, step: ArrayLike, log_data: Mapping[str, object], driver: Driver) -> None:
        if self._script and self._progress:
            self._script.log(step, log_data, driver)
            self._progress.log(driver.step_count, log_data)

    def end(self) -> None:
        with self._open:
            if progress := self._progress:
                self._progress, stopper = None, progress.loop.stopper()
                kind = CLOCK if isinstance(stopper, nk.callbacks.Timeout) else CALLBACK
                self._ended(progress.end(None if stopper is None else kind))

    def fail(self, error: BaseException) -> None:
        progress, self._progress = self._progress, None
        try:
            with suppress(Exception):  # the first error is the one to show
                if progress:
                    self._ended(progress.interrupt())
        finally:
            self._open.__exit__(type(error), error, error.__traceback__)

    def abandon(self) -> None:
        self.fail(SystemExit())

    def _lock(self, described: dict[str, str]) -> Lineage:
        """Under `resume`, the first call's `described` gets the start of that run."""
        if (lineage := self._lineage) is None:
            store, parent = select_store(self._experiment)
            if self._resume:
                described |= start_of(store, self._resume, described)
            lineage = Lineage(store, self._name, described, parent)
        slot = threading.get_ident(), lineage.key
        if slot in _OPEN:
            _OPEN[slot].abandon()
        lineage.store.acquire(lineage.key, self._name)
        self._open.callback(lineage.store.release, lineage.key)
        _OPEN[slot] = self
        self._open.callback(_OPEN.pop, slot)
        self._open.enter_context(closed_on_exit(self.fail))
        return lineage

    def _enter(self, lineage: Lineage, driver: Driver, plan: Plan | None, code: dict[str, str]) -> None:
        assert lineage.journal is not None
        run, self._lineage = lineage.journal.run, lineage
        self._script = self._script or Script(run, self._texts, described={})
        self._script.run = run
        if plan and plan.action is Action.RESTORE and not plan.is_last:
            self._script.pass_over(driver)  # the run's status is that of its last call
            return
        self._open.enter_context(self._script.working(driver))
        tags = {RESOLVED_TAG: json.dumps({"built": fingerprint(code)})}
        run.store.log(run.id, tags=tags | ({PARENT: lineage.parent} if lineage.parent else {}))

    def _restore(self, lineage: Lineage, loop: Loop, callbacks: Callbacks, call: Call, plan: Plan) -> None:
        assert plan.state and plan.state.callbacks and self._script and lineage.journal
        callbacks.restore(plan.state.callbacks)
        loop.restore(plan.state.unpack())
        run, step = f"run {lineage.journal.run.id}", plan.point.step
        if plan.action is not Action.RESTORE:
            lineage.say(f"resumes {run} at step {step}.")
            self._progress_of(loop, callbacks, call).begin(step, plan.state, is_saved=True)
            return
        if plan.is_last:
            lineage.say(f"is restored from {run} at step {step}, without training.")
        loop.take_no_steps()
        self._script.next_step = step
        self._ended(plan.stored)

    def _progress_of(self, loop: Loop, callbacks: Callbacks, call: Call) -> Progress:
        assert self._script and self._lineage and self._lineage.journal
        self._progress = Progress(loop, callbacks, self._lineage.journal, self._script, call, self._every)
        return self._progress

    def _ended(self, call: Call) -> None:
        assert self._lineage is not None
        self._lineage.previous = call
        self._after = fingerprint([call.after, call.settings, call.last])
