"""Training runs of revision 0: by a rule that changed while fingerprints had no revisions.

Such a run has the fingerprint of revision 1, and is known by the state that its first checkpoint lacks.
"""

import json

from srlab.stages.results import TRAIN
from srlab.stages.revisions import REVISIONS, Identity, recorded
from srlab.tracking.checkpoints import Checkpoints
from srlab.tracking.formats import fingerprint
from srlab.tracking.run import Run
from srlab.tracking.store import Store
from srlab.updates import AutoSR, Rule

_NOTICE = (
    "This run holds steps by an earlier version of its update rule, revision 0. They are kept, and any "
    "further steps use the present version. To train from the start, delete the run in `srlab ui`."
)


def is_unrevised(checkpoints: Checkpoints, rule: Rule) -> bool:
    return type(rule) is AutoSR and checkpoints.began_without(rule.initial_state(1))


def sidestep_unrevised(store: Store, identity: Identity, rule: Rule, wanted: list[int]) -> dict[str, object]:
    """Its steps cannot be made again. If one is wanted, this addition to `identity` names a run beside it."""
    found = store.find(fingerprint([TRAIN.name, identity])) if type(rule) is AutoSR else None
    if found and is_unrevised(checkpoints := Checkpoints(Run(store, found.id), identity), rule):
        last = checkpoints.steps()[-1]
        if any(step < last and not checkpoints.intact(step) for step in wanted):
            return {"rule_state": sorted(rule.initial_state(1))}
    return {}


def mark_unrevised(checkpoints: Checkpoints, rule: Rule) -> None:
    if is_unrevised(checkpoints, rule):
        run = checkpoints.run
        revisions = recorded(run.store.info(run.id)) | {type(rule).__name__: 0}
        run.store.log(run.id, tags={REVISIONS: json.dumps(revisions, sort_keys=True)})
        run.warn(_NOTICE)
