"""The observables that the store holds of a run. Loads no Matplotlib."""

import re

from srlab.experiments.page.tracked import Tracked
from srlab.stages.results import MEASURES, OBSERVE, Observed


def observed_in(tracked: Tracked) -> Observed | None:
    """Those of its config, and any that `measure` has added for the state in which it ended."""
    training = next(iter(tracked.records("train", required=False)), None)
    listed = [found.result for found in tracked.results(OBSERVE, required=False)]
    return merged([*listed, *added_to(tracked, training.run_id, training.steps)] if training else listed)


def added_to(tracked: Tracked, run_id: str, step: int | None) -> list[Observed]:
    """By `measure`, oldest first. Without a step, a script's at its last checkpoint."""
    runs = [run for run in tracked.store.tagged(MEASURES, run_id) if run.finished]
    if runs and step is None:
        saved = re.findall(r"step_(\d+)", " ".join(tracked.store.files(run_id, "checkpoints")))
        step = max(map(int, saved), default=None)
    return [tracked.result(OBSERVE, run.id) for run in runs if run.params["step"] == str(step)]


def merged(parts: list[Observed]) -> Observed | None:
    """An observable that was measured twice has its later values."""
    by_name = {each.name: part for part in parts for each in part.values}
    values = [each for name, part in by_name.items() for each in part.values if each.name == name]
    basis = next((part.basis for part in reversed(parts) if part.basis), None)
    return Observed(values, min(part.n_samples for part in by_name.values()), basis) if values else None
