from dataclasses import replace

from srlab.config.factory import Factory
from srlab.config.physics import UpdateSection
from srlab.config.schema import Config
from srlab.errors import require
from srlab.experiments.shootout.settings import Shootout
from srlab.rules import MARCH, MSSR, SPRING, SR, AutoSR
from srlab.stages.context import Context
from srlab.stages.evaluate import outcome
from srlab.stages.factories import rule_of
from srlab.stages.plan import training_peak
from srlab.stages.results import Record
from srlab.stages.search import search, with_params
from srlab.stages.train import train

_TAKEN = ("sr", "spring", "march", "mssr", "auto")


def peak(config: Config) -> int:
    if isinstance(config.update, Factory):
        k = rule_of(config.update).n_batches
        cause = (
            f"equal budgets need steps in multiples of the {k} batches that {config.update.attribute} takes"
        )
        require(config.train.steps % k == 0, "shootout.arenas", cause)
    return max(training_peak(config), training_peak(config, MSSR()))


def run(context: Context) -> list[Record]:
    settings, records = context.config.section(Shootout), []
    for arena in settings.arenas:
        entrants = {}
        for method, rule in _entrants(context.config).items():
            entrants[method] = config = _at_equal_samples(arena.host(context.config), rule)
            if method.endswith("_tuned"):
                found = search(context, config, f"{method} on {arena.label}")
                records.append(found.record("search", arena=arena.label, method=method))
                entrants[method] = with_params(config, found.result.best.params)
        calls = [
            (replace(config, seed=seed), arena.label, method)
            for seed in settings.seeds
            for method, config in entrants.items()
        ]
        records += [record for played in context.map(_play, calls, arena.label) for record in played]
    return records


def _entrants(config: Config) -> dict[str, UpdateSection]:
    """A user's rule enters twice: as it is written, and tuned as the baselines are."""
    own, caps = config.update, config.search.max_step
    loosest = caps[1] if caps else None
    rules: dict[str, UpdateSection] = {
        "sr": SR(shift=1e-4),
        "sr_tuned": SR(),
        "spring_tuned": SPRING(max_step=loosest),
        "march_tuned": MARCH(max_step=loosest),
        "mssr": MSSR(),
        "auto": AutoSR(),
    }
    if isinstance(own, Factory):
        name = own.attribute
        name += "_own" if name in _TAKEN or name.endswith("_tuned") else ""
        rules |= {name: own, f"{name}_tuned": own}
    return rules


def _at_equal_samples(config: Config, rule: UpdateSection) -> Config:
    k, schedule = rule_of(rule).n_batches, config.train
    schedule = replace(schedule, steps=schedule.steps // k, warmup=schedule.warmup // k)
    return replace(config, experiment="train", update=rule, train=schedule)


def _play(context: Context, config: Config, arena: str, method: str) -> list[Record]:
    name = f"{method} seed {config.seed} on {arena}"
    training = train(context, config, name, may_diverge=True)
    return outcome(context, training, name, arena=arena, method=method, seed=config.seed)
