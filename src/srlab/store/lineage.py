"""Which tracked run each of a script's calls of `run` belongs to.

A script shows its calls one at a time. So where one differs from before, a new run takes a copy of what came earlier.
"""

import sys

from srlab.errors import SettingError, require
from srlab.store.formats import STAGE, fingerprint
from srlab.store.journal import Call, Journal, Point
from srlab.store.plans import CLOCK, Action, Load, Plan, plan
from srlab.store.run import Run
from srlab.store.settings import START, differences
from srlab.store.store import FINGERPRINT, Store

NAME, DIFFERS, BRANCHED = "srlab.script", "srlab.differs", "srlab.branched_from"
_COMPARED = 20  # of the latest runs of a name, to say what differs


class Lineage:
    def __init__(self, store: Store, name: str, first_settings: dict[str, str], parent: str | None) -> None:
        self.store, self.name, self.parent = store, name, parent
        self.key = fingerprint(["script", name, first_settings])
        self.journal: Journal | None = None
        self.previous: Call | None = None

    def place(self, call: Call, load: Load) -> Plan | None:
        """Sets `journal`. None if nothing stored is of use, and the call starts from the script's own state."""
        journals = [self._open(info.id) for info in self.store.find_all(FINGERPRINT, self.key)]
        for journal in journals:
            self.store.lease(self.key, journal.run.id, self.name)
        plans = [
            plan(journal, stored, call.target, load)
            for journal in reversed(journals)
            if (stored := journal.call(call.index)) and stored.begins_as(call)
        ]
        for journal in journals:
            for point in journal.damaged:
                journal.run.warn(f"Checkpoint {point.step} was damaged, and is passed over.")
        best = max(plans, key=lambda plan: plan.merit, default=None)
        if best is None:
            self.journal = self._for_new(call, journals)
        elif best.action is Action.BRANCH:
            self.journal = self._for_changed_end(call, best)
        else:
            self.journal = best.journal
        return best if best and best.state else None

    def say(self, message: str) -> None:
        print(f"srlab: '{self.name}' {message}", file=sys.stderr, flush=True)

    def _for_new(self, call: Call, journals: list[Journal]) -> Journal:
        if self.journal is None:
            unused = [journal for journal in journals if journal.call(0) is None]  # killed as it was made
            return unused[0] if unused else self._for_first(call)
        stored = self.journal.call(call.index)
        if stored is None and self.journal.call(call.index - 1) == self.previous:
            return self.journal
        different = differences(stored.settings, call.settings) if stored else [START]
        return self._after_previous(
            call, ", ".join(different or [START]).replace(START, "the state that it starts from")
        )

    def _for_first(self, call: Call) -> Journal:
        """Says what differs from the nearest run of this name."""

        def distance(stored: Call) -> int:
            return len(stored.settings.items() ^ call.settings.items())

        found = []
        for info in reversed(self.store.find_all(NAME, fingerprint(self.name))[-_COMPARED:]):
            stored = self._open(info.id).call(0)
            if stored and (different := differences(stored.settings, call.settings)):
                found.append((info, stored, different))
        if not found:
            return self._findable(self._create())
        nearest, stored, different = min(found, key=lambda each: (distance(each[1]), each[0].finished))
        cause = (
            ", ".join(different)
            if START in stored.settings
            else "what it records, as an earlier release made it"
        )
        journal = self._findable(self._create_unlike(nearest.id, cause))
        if (
            different == [START]
            and START in stored.settings
            and (not nearest.finished or stored.stopper == CLOCK)
        ):
            self.say(
                f"can continue that unfinished run instead: pass resume='{nearest.id}' to MLflowLog. "
                "A script that gives its state a seed continues by itself."
            )
        return journal

    def _for_changed_end(self, call: Call, best: Plan) -> Journal:
        cause = "a file that a callback names, or in what its checkpoints could hold"
        if call.target != best.stored.target:
            cause = f"the number of steps ({call.target - call.first}, not {best.stored.target - call.first})"
        if best.state is not None:
            return self._branch(best.journal, best.point, call, _in_call(call, cause))
        if self.journal is None:
            return self._findable(self._create_unlike(best.journal.run.id, cause))
        return self._after_previous(call, cause)

    def _after_previous(self, call: Call, cause: str) -> Journal:
        assert self.journal is not None and self.previous is not None
        until = Point(self.previous.index, call.first, stopped=True)
        return self._branch(self.journal, until, self.previous, _in_call(call, cause))

    def _branch(self, source: Journal, until: Point, last: Call, cause: str) -> Journal:
        journal = self._create_unlike(source.run.id, cause)
        source.copy_to(journal, until)
        journal.note(last)
        self.store.log(journal.run.id, tags={BRANCHED: source.run.id})
        return self._findable(journal)

    def _create_unlike(self, other: str, cause: str) -> Journal:
        self.say(f"starts a new run, as it differs from run {other} in {cause}.")
        journal = self._create()
        self.store.log(journal.run.id, tags={DIFFERS: cause})
        return journal

    def _create(self) -> Journal:
        run_id = self.store.create(self.name, {STAGE: "script", NAME: fingerprint(self.name)})
        self.store.lease(self.key, run_id, self.name)
        return self._open(run_id)

    def _findable(self, journal: Journal) -> Journal:
        """The last thing done to a new run, so that half a copy is never resumed."""
        self.store.log(journal.run.id, tags={FINGERPRINT: self.key})
        return journal

    def _open(self, run_id: str) -> Journal:
        is_open = self.journal is not None and self.journal.run.id == run_id
        return self.journal if self.journal and is_open else Journal(Run(self.store, run_id))


def _in_call(call: Call, cause: str) -> str:
    return f"call {call.index + 1} of `run`: {cause}" if call.index else cause


def start_of(store: Store, run_id: str, settings: dict[str, str]) -> dict[str, str]:
    """The start of the run that `resume` names, in place of the script's own."""
    stored = None if store.info(run_id).deleted else Journal(Run(store, run_id)).call(0)
    if stored is None or START not in stored.settings:
        raise SettingError("resume", f"the store has no run {run_id} that a script can continue")
    start = {START: stored.settings[START]}
    different = ", ".join(differences(stored.settings, settings | start))
    require(not different, "resume", f"the script differs from run {run_id} in {different}")
    return start
