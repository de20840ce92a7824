"""Revisions of stages and rules: part of a run's identity, so that changed code is never served old results."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from srlab.stages.results import Stage
from srlab.tracking.formats import fingerprint
from srlab.tracking.run import Run, claim
from srlab.tracking.store import RunInfo, Store
from srlab.updates import Rule

Identity = Mapping[str, object]
Revisions = dict[str, int]  # by the name of a stage or of a rule's class

REVISIONS = "srlab.revisions"
_LINEAGE = "srlab.lineage"  # the fingerprint without revisions


def revisions_of(stages: Iterable[Stage[object]], rules: Iterable[Rule] = ()) -> Revisions:
    found = {type(rule).__name__: rule.revision for rule in rules}
    for stage in stages:
        found |= {kind.__name__: kind.revision for kind in stage.rules}
        found[stage.name] = stage.revision
    return found


def recorded(run: RunInfo) -> Revisions:
    """What is not named is at revision 1."""
    return json.loads(run.tags.get(REVISIONS, "{}"))


def revised(identity: Identity, revisions: Revisions) -> Identity:
    """Revision 1 adds nothing."""
    later = {name: number for name, number in revisions.items() if number != 1}
    return {**identity, "revisions": later} if later else identity


def differences(then: Revisions, now: Revisions) -> str:
    changed = [name for name in now if then.get(name, 1) != now[name]]
    return ", ".join(f"revision {then.get(name, 1)} of {name} (now {now[name]})" for name in changed)


@contextmanager
def claim_revised(
    store: Store, stage: str, identity: Identity, revisions: Revisions, name: str, parent: str | None
) -> Iterator[Run]:
    """The run of these revisions. A new one that stands beside a run of other revisions says so."""
    with claim(store, stage, revised(identity, revisions), name, parent) as run:
        if REVISIONS not in store.info(run.id).tags:
            tags = {REVISIONS: json.dumps(revisions, sort_keys=True)}
            if revised(identity, revisions) != identity:
                tags[_LINEAGE] = fingerprint([stage, identity])
                _explain(
                    run, revisions, [store.find(tags[_LINEAGE]), *store.tagged(_LINEAGE, tags[_LINEAGE])]
                )
            store.log(run.id, tags=tags)
        yield run


def _explain(run: Run, revisions: Revisions, relatives: list[RunInfo | None]) -> None:
    causes = [differences(recorded(other), revisions) for other in relatives if other]
    if any(causes):
        latest = next(filter(None, reversed(causes)))
        run.warn(f"Computed afresh, beside a stored run that was made by {latest}.")
