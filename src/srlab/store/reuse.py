"""Which stored run serves a script's call of `run`.

A call is restored from a run that made it, or continues one that it only adds to. Otherwise it trains in a new run.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

from srlab.errors import SettingError, require
from srlab.redaction import redact
from srlab.store.formats import STAGE, fingerprint
from srlab.store.journal import CLOCK, Journal, Point, RunCall
from srlab.store.run import Run
from srlab.store.settings import START, differences
from srlab.store.store import FINGERPRINT, Store
from srlab.store.trees import Packed

_NAME, _DIFFERS, _FOLLOWS = "srlab.script", "srlab.differs", "srlab.branched_from"
_COMPARED = 20  # of the latest runs of a name, to say what differs

Load = Callable[[Journal, Point], Packed | None]  # a checkpoint, if this call can go on from it


class Resumption(NamedTuple):
    ended: RunCall | None  # the stored call, if no step is left to take
    step: int
    is_last: bool  # of the run's calls
    journal: Journal
    state: Packed


class ScriptRuns:
    """The runs of the scripts whose first call has these settings."""

    def __init__(self, store: Store, name: str, settings: dict[str, str], resume: str | None) -> None:
        self.store, self._name, self._resume = store, name, resume
        self._start = _start_of(store, resume, settings) if resume else {}
        self.key = fingerprint(["script", name, settings | self._start])
        self.previous: RunCall | None = None
        self._current: Journal | None = None  # of the previous call

    def next_call(self, settings: dict[str, str], first: int, n_steps: int) -> RunCall:
        if (last := self.previous) is None:
            return RunCall(0, settings | self._start, "", first, first + n_steps)
        after = fingerprint([last.after, last.settings, last.last])
        return RunCall(last.index + 1, settings, after, first, first + n_steps)

    def place(self, call: RunCall, load: Load) -> tuple[Journal, Resumption | None]:
        """Without a resumption, the call starts from the script's own state."""
        journals = [self._open(info.id) for info in reversed(self.store.find_all(FINGERPRINT, self.key))]
        offers = filter(None, (_offer(journal, call, load) for journal in journals))
        best = max(offers, key=lambda offer: (bool(offer.ended), offer.step, offer.is_last), default=None)
        if self._resume and not (best or call.index):  # the script's own state is not that run's start
            raise SettingError("resume", f"run {self._resume} cannot be continued to step {call.target}")
        free = (each for each in (self._current, *journals) if each and self._has_room(each, call))
        self._current = best.journal if best else next(free, None) or self._create(call)
        return self._current, best

    def say(self, message: str) -> None:
        print(f"srlab: '{self._name}' {message}", file=sys.stderr, flush=True)

    def _open(self, run_id: str) -> Journal:
        self.store.lease(self.key, run_id, self._name)
        is_open = self._current and self._current.run.id == run_id
        return self._current if self._current and is_open else Journal(Run(self.store, run_id))

    def _has_room(self, journal: Journal, call: RunCall) -> bool:
        """Whether the call can start in this run, and replace none of its steps."""
        last = journal.last_call()
        if last is None:  # killed as it was made
            return all(point.call == call.index for point in journal.points())
        if last.begins_as(call):
            return journal.logged() <= call.first
        return journal is self._current and last == self.previous

    def _create(self, call: RunCall) -> Journal:
        tags = {STAGE: "script", _NAME: fingerprint(self._name), FINGERPRINT: self.key}
        if cause := self._explain(call):
            tags[_DIFFERS] = redact(cause)
        if self._current:
            self.say(f"has its steps before {call.first} in run {self._current.run.id}.")
            tags[_FOLLOWS] = self._current.run.id
        return self._open(self.store.create(self._name, tags))

    def _explain(self, call: RunCall) -> str | None:
        """Says what differs from the nearest run of this name."""
        namesakes = reversed(self.store.find_all(_NAME, fingerprint(self._name))[-_COMPARED:])
        calls = [(info, Journal(Run(self.store, info.id)).call(call.index)) for info in namesakes]
        found = [(info, stored) for info, stored in calls if stored]
        if not found:
            return None
        info, stored = min(
            found, key=lambda pair: (len(pair[1].settings.items() ^ call.settings.items()), pair[0].finished)
        )
        cause = _cause(stored, call)
        self.say(f"starts a new run, as it differs from run {info.id} in {cause}.")
        if cause == START and (not info.finished or stored.stopper == CLOCK):
            self.say(
                f"can continue that unfinished run instead: pass resume='{info.id}' to MLflowLog. "
                "A script that gives its state a seed continues by itself."
            )
        return cause


def _offer(journal: Journal, call: RunCall, load: Load) -> Resumption | None:
    stored = journal.call(call.index)
    if not (stored and stored.begins_as(call)):
        return None
    is_last = journal.call(call.index + 1) is None
    if (end := stored.end_for(call.target, is_last)) and (state := load(journal, end)):
        return Resumption(stored, end.step, is_last, journal, state)
    if is_last and journal.logged() <= call.target:
        for point in reversed(journal.points()):
            is_usable = point.call == call.index and point.step <= call.target and not point.stopped
            if is_usable and (state := load(journal, point)):
                return Resumption(None, point.step, is_last, journal, state)
    return None


def _cause(stored: RunCall, call: RunCall) -> str:
    if START not in stored.settings:
        return "what it records, as an earlier release made it"
    if not stored.begins_as(call):
        cause = ", ".join(differences(stored.settings, call.settings)) or START
    elif stored.target != call.target:
        cause = f"the number of steps ({call.target - call.first}, not {stored.target - call.first})"
    else:
        cause = "a file that a callback names, or in what its checkpoints could hold"
    if call.index:
        return f"call {call.index + 1} of `run`: {cause.replace(START, 'the state that it starts from')}"
    return cause


def _start_of(store: Store, run_id: str, settings: dict[str, str]) -> dict[str, str]:
    """The start of the run that `resume` names, in place of the script's own."""
    stored = None if store.info(run_id).deleted else Journal(Run(store, run_id)).call(0)
    if stored is None or START not in stored.settings:
        raise SettingError("resume", f"the store has no run {run_id} that a script can continue")
    start = {START: stored.settings[START]}
    different = ", ".join(differences(stored.settings, settings | start))
    require(not different, "resume", f"the script differs from run {run_id} in {different}")
    return start
