"""A script that survives being killed: each call of `run` is restored, continued or made anew."""

import atexit
import threading
from collections.abc import Hashable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace

import jax
import netket as nk
from jax.typing import ArrayLike

from srlab.tracking import settings
from srlab.tracking.digests import digest
from srlab.tracking.formats import fingerprint
from srlab.tracking.internals import Driver, Loop, unwrapped
from srlab.tracking.journal import Call
from srlab.tracking.lineage import Lineage
from srlab.tracking.plans import CLOCK, DRIVER, Action, Plan
from srlab.tracking.progress import Progress
from srlab.tracking.script import Script
from srlab.tracking.selection import select_store
from srlab.tracking.store import PARENT
from srlab.tracking.trees import Packed

# NetKet tells no callback of a SystemExit, so a call can be left open, with its lock held.
_OPEN: dict[tuple[int, str], "Resumable"] = {}


class Resumable:
    """One logger's calls of `run`, one after the other."""

    def __init__(self, name: str, params: Mapping[str, object], experiment: str | None, every: int) -> None:
        self._name, self._experiment, self._every = name, experiment, every
        self._params = settings.of_params(params)
        self._texts: dict[Hashable, str] = {key: str(value) for key, value in params.items()}
        self._lineage: Lineage | None = None
        self._script: Script | None = None
        self._after = ""
        self._callbacks: dict[int, tuple[object, str]] = {}
        self._open = ExitStack()
        self._progress: Progress | None = None

    def start(self, driver: Driver) -> None:
        self.abandon()
        settings.require_resumable(driver)
        loop = Loop(driver)
        own = Packed.of(loop.capture())  # refuses what cannot be saved, before anything is stored
        described = settings.of_driver(driver) | self._params
        lineage = self._lock(described)
        index = lineage.previous.index + 1 if lineage.previous else 0
        first = max(self._script.next_step if self._script else 0, loop.start)
        call = Call(index, described, self._after, _parameters(driver), first, first + max(loop.n_steps, 0))
        plan = lineage.place(call, [self._hash(callback) for callback in loop.callbacks])
        self._enter(lineage, driver, plan)
        if plan is None:
            self._progress_of(loop, call).begin(first, own, is_saved=False)
        else:
            self._restore(lineage, loop, call, plan)

    def log(self, step: ArrayLike, log_data: Mapping[str, object], driver: Driver) -> None:
        if self._script and self._progress:
            self._script.log(step, log_data, driver)

    def end(self) -> None:
        with self._open:
            if progress := self._progress:
                self._progress, stopper = None, progress.loop.stopper()
                self._ended(
                    progress.end(None if stopper is None else self._hash(stopper)), progress.loop.driver
                )

    def fail(self, error: BaseException) -> None:
        progress, self._progress = self._progress, None
        try:
            with suppress(Exception):  # the first error is the one to show
                if progress:
                    self._ended(progress.interrupt(), progress.loop.driver)
        finally:
            self._open.__exit__(type(error), error, error.__traceback__)

    def abandon(self) -> None:
        self.fail(SystemExit())

    def _lock(self, described: dict[str, str]) -> Lineage:
        if (lineage := self._lineage) is None:
            store, parent = select_store(self._experiment)
            lineage = Lineage(store, self._name, described, parent)
        slot = threading.get_ident(), lineage.key
        if slot in _OPEN:
            _OPEN[slot].abandon()
        lineage.store.acquire(lineage.key, self._name)
        self._open.callback(lineage.store.release, lineage.key)
        _OPEN[slot] = self
        self._open.callback(_OPEN.pop, slot)
        atexit.register(self.abandon)
        self._open.callback(atexit.unregister, self.abandon)
        return lineage

    def _enter(self, lineage: Lineage, driver: Driver, plan: Plan | None) -> None:
        assert lineage.journal is not None
        run, self._lineage = lineage.journal.run, lineage
        self._script = self._script or Script(run, self._texts, described={})
        self._script.run = run
        if plan and plan.action is Action.RESTORE and not plan.is_last:
            self._script.pass_over(driver)  # the run's status is that of its last call
            return
        self._open.enter_context(self._script.working(driver))
        if lineage.parent:
            run.store.log(run.id, tags={PARENT: lineage.parent})

    def _restore(self, lineage: Lineage, loop: Loop, call: Call, plan: Plan) -> None:
        assert plan.state and self._script and lineage.journal
        loop.restore(plan.state.unpack())
        run, step = f"run {lineage.journal.run.id}", plan.point.step
        if plan.action is not Action.RESTORE:
            lineage.say(f"resumes {run} at step {step}.")
            progress = self._progress_of(loop, replace(call, parameters=plan.stored.parameters))
            progress.begin(step, plan.state, is_saved=True)
        else:
            if plan.is_last:
                lineage.say(f"is restored from {run} at step {step}, without training.")
            loop.take_no_steps()
            self._script.next_step = step
            self._ended(plan.stored, loop.driver)
        if call.parameters != plan.stored.parameters:
            lineage.say(
                f"began with other parameters than {run} at step {call.first}, and that run's replace them. "
                "To tell seeds or starting states apart, name them in `params`."
            )

    def _progress_of(self, loop: Loop, call: Call) -> Progress:
        assert self._script and self._lineage and self._lineage.journal
        self._progress = Progress(loop, self._lineage.journal, self._script, call, self._every)
        return self._progress

    def _ended(self, call: Call, driver: Driver) -> None:
        assert self._lineage is not None
        self._lineage.previous = call
        self._after = fingerprint([call.after, call.settings, call.last, _parameters(driver)])

    def _hash(self, callback: object) -> str:
        """As it was when first seen, since it may count in its own attributes."""
        if isinstance(callback, nk.callbacks.Timeout):
            return CLOCK
        if isinstance(callback, nk.driver.AbstractDriver):
            return DRIVER
        own = unwrapped(callback)
        if id(own) not in self._callbacks:
            self._callbacks[id(own)] = own, settings.of_callback(own)  # held, so that its id stays its own
        return self._callbacks[id(own)][1]


def _parameters(driver: Driver) -> str:
    return digest(jax.tree.leaves(driver.state.parameters))
