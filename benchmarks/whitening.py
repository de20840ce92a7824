"""WhitenedSR at its defaults against SPRING at the same settings, on arenas that had no part in its design."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.harness import say
from srlab import SPRING, WhitenedSR
from srlab.config.schema import Config
from srlab.experiments.catalog import load
from srlab.experiments.shootout.settings import Shootout
from srlab.stages.context import Context
from srlab.stages.evaluate import try_evaluate
from srlab.stages.train import train
from srlab.store.location import Location
from srlab.store.store import Store


def against_spring() -> None:
    whole, whitened = load(str(Path(__file__).with_name("held-out.yaml")), []), WhitenedSR()
    shootout = whole.section(Shootout)
    for arena in shootout.arenas:
        say(f"  {arena.label}")
        for rule in (SPRING(shift=whitened.shift, momentum=whitened.momentum), whitened):
            config = replace(arena.host(whole), experiment="train", update=rule)
            errors = [_error(replace(config, seed=seed)) for seed in shootout.seeds]
            each = ", ".join(f"{error:.2g}" for error in errors)
            say(f"    {type(rule).__name__}: median {median(errors):.2g} of {each}")


def _error(config: Config) -> float:
    """Infinite for a run that diverged."""
    with tempfile.TemporaryDirectory() as folder:
        location = Location(Path(folder))
        context = Context(config, location, Store(location).create("benchmark", {}))
        endpoint = try_evaluate(context, train(context, config, may_diverge=True), "evaluate")
        return math.inf if isinstance(endpoint, str) else endpoint.result.relative_error
