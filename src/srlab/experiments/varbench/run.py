from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import jax
from jax.experimental.compilation_cache import compilation_cache

from srlab.experiments.varbench.peer import NetKet
from srlab.experiments.varbench.settings import Race, RaceProblem
from srlab.stages.context import Context
from srlab.stages.evaluate import outcome
from srlab.stages.plan import training_peak
from srlab.stages.results import Record
from srlab.stages.train import train

peak = training_peak


def run(context: Context) -> list[Record]:
    race = context.config.section(Race)
    calls = [
        (problem, method, seed)
        for problem in race.chosen
        for seed in race.seeds or (context.config.seed,)
        for method in (["srlab", "netket", "sprint"] if race.netket else ["srlab"])
    ]
    return [record for played in context.map(_play, calls, "race") for record in played]


def _play(context: Context, problem: RaceProblem, method: str, seed: int) -> list[Record]:
    seeded, name = replace(context.config, seed=seed), f"{method} seed {seed} on {problem.label}"
    is_peer = method == "netket"
    config = problem.host_peer(seeded) if is_peer else problem.host(seeded)
    if method == "sprint":
        config = replace(config, train=replace(config.train, minutes=config.section(Race).sprint_minutes))
    with _compiling_afresh():
        engine = NetKet(problem.netket) if is_peer else None
        training = train(context, config, name, substitute=engine, may_diverge=True)
    return outcome(context, training, name, system=problem.label, method=method, seed=seed)


@contextmanager
def _compiling_afresh() -> Iterator[None]:
    """Compiling is part of the time, so no run may inherit another's code."""
    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.clear_caches()
    _use_disk(False)
    try:
        yield
    finally:
        _use_disk(was_enabled)


def _use_disk(enabled: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", enabled)
    compilation_cache.reset_cache()  # it remembers its first answer
