"""AutoSR against the usual and the tuned rules, at equal sample budgets, on seeds that tuning never saw."""

from dataclasses import replace

from srlab.config.schema import Config
from srlab.experiments.tune_training import search, with_params
from srlab.stages.context import Context, Record
from srlab.stages.evaluation import outcome
from srlab.stages.training import train
from srlab.updates import MSSR, SPRING, SR, AutoSR, Rule


def run(context: Context) -> list[Record]:
    records = []
    for arena in context.config.shootout.arenas:
        base = context.config.in_arena(arena)
        entrants = {"sr": replace(base, update=SR(shift=1e-4))}
        for method, rule in (("sr_tuned", SR()), ("spring_tuned", SPRING())):
            found = search(context, replace(base, update=rule), f"{arena.label}: {method}")
            records.append(found.record("search", arena=arena.label, method=method))
            entrants[method] = with_params(replace(base, update=rule), found.result["best"]["params"])
        entrants |= {"mssr": _at_equal_samples(base, MSSR()), "auto": replace(base, update=AutoSR())}
        calls = [
            (replace(config, seed=seed), arena.label, method)
            for seed in context.config.shootout.seeds
            for method, config in entrants.items()
        ]
        records += [record for played in context.map(_play, calls, arena.label) for record in played]
    return records


def _at_equal_samples(config: Config, rule: Rule) -> Config:
    k, schedule = rule.n_batches, config.train
    return replace(
        config, update=rule, train=replace(schedule, steps=schedule.steps // k, warmup=schedule.warmup // k)
    )


def _play(context: Context, config: Config, arena: str, method: str) -> list[Record]:
    name = f"{arena}: {method} seed {config.seed}"
    training = train(context, config, name, may_diverge=True)
    return outcome(context, training, name, arena=arena, method=method, seed=config.seed)
