"""What, besides the settings, tells one run from another, so that changed code is never served old results."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from srlab.redaction import revealed
from srlab.rules import Rule
from srlab.stages.results import Stage
from srlab.store.formats import RESOLVED_TAG, fingerprint
from srlab.store.run import Run, claim
from srlab.store.store import PARENT, RunInfo, Store

Identity = Mapping[str, object]
Revisions = dict[str, int]  # by the name of a stage or of a rule's class

REVISIONS = "srlab.revisions"
RESOLVED = "resolved"  # at any depth of an identity: what the settings turned out to mean
_LINEAGE = "srlab.lineage"  # the fingerprint without that, and without revisions
_NEW_DEFAULTS = ("min_shift", "allow_for_correlation", "positions")
_UNLIKE = {
    "built": "was not shown to come from what the factories build now",
    "sector": "was projected on another sector",
    "lanczos": "took a Lanczos step from that step's own samples alone",
    "ramp": "may have had its target's projection from the first step",
    "layout": "had another graph or group",
    "level": "was compared with the ground state, and not with its own level",
    "links": "kept interpolations fixed over its trials",
    "reference": "had another V-score, count of sites or exact energy",
    "positions": "had a ViT with other positions",
    "min_shift": "had another min_shift",
    "allow_for_correlation": "had another allow_for_correlation",
}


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


def resolved(**findings: object) -> dict[str, object]:
    """To add to an identity. A finding that does not apply adds nothing."""
    found = {key: value for key, value in findings.items() if value}
    return {RESOLVED: found} if found else {}


def differences(then: Revisions, now: Revisions) -> str:
    changed = [name for name in now if then.get(name, 1) != now[name]]
    return ", ".join(f"revision {then.get(name, 1)} of {name} (now {now[name]})" for name in changed)


@contextmanager
def claim_revised(
    store: Store,
    stage: str,
    identity: Identity,
    revisions: Revisions,
    name: str,
    parent: str | None,
    kind: object = None,
) -> Iterator[Run]:
    """The run of these revisions. A new one that stands beside a run of the same settings says why.

    A `kind` sets it apart from those: it is something else that the user asked for, and is no part of its identity.
    """
    with claim(store, stage, revised(identity, revisions), name, parent) as run:
        if REVISIONS not in store.last_seen(run.id).tags:
            found: dict[str, list[object]] = {}
            settings = _settings(dict(identity), found) | ({"kind": kind} if kind else {})
            findings = {key: fingerprint(values) for key, values in found.items()}
            tags = {REVISIONS: json.dumps(revisions, sort_keys=True), RESOLVED_TAG: json.dumps(findings)}
            tags[_LINEAGE] = fingerprint([stage, settings])
            relatives = store.find_all(_LINEAGE, tags[_LINEAGE])
            if parent:  # fellow trials differ by design
                relatives = [other for other in relatives if other.tags.get(PARENT) != parent]
            plainest = store.find(fingerprint([stage, revealed(settings)]))  # format 1 has no lineage for it
            _explain(run, revisions, findings, [plainest, *relatives])
            store.log(run.id, tags=tags)
        yield run


def _settings(value: Any, found: dict[str, list[object]]) -> Any:
    """An identity without what was resolved, which goes into `found`."""
    if isinstance(value, list):
        return [_settings(item, found) for item in value]
    if not isinstance(value, dict):
        return value
    taken = {key: value[key] for key in _NEW_DEFAULTS if key in value}
    for key, item in (taken | value.get(RESOLVED, {})).items():
        found.setdefault(key, []).append(item)
    kept = {key: item for key, item in value.items() if key not in (RESOLVED, *taken)}
    rest = {key: item if key == "args" else _settings(item, found) for key, item in kept.items()}
    return {key: item for key, item in rest.items() if item or not value[key]}  # an emptied section goes too


def _explain(
    run: Run, revisions: Revisions, findings: dict[str, str], relatives: list[RunInfo | None]
) -> None:
    for other in filter(None, reversed(relatives)):
        theirs = json.loads(other.tags.get(RESOLVED_TAG, "{}"))
        causes = [cause for key, cause in _UNLIKE.items() if theirs.get(key) != findings.get(key)]
        if changed := differences(recorded(other), revisions):
            causes.append(f"was made by {changed}")
        if causes and other.id != run.id:
            run.warn(f"Computed afresh, beside a stored run that {', and '.join(causes)}.")
            return
