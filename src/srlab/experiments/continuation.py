"""Seed-paired continuations of one checkpoint: SR against MS-SR at equal SR-equivalent updates."""

from dataclasses import replace

from srlab.config.physics import Train
from srlab.stages.context import Context, Record
from srlab.stages.evaluation import outcome
from srlab.stages.training import Training, train
from srlab.updates import MSSR, SR, Rule

_VARIANTS = {
    "algorithm1": MSSR(),
    "historical": MSSR(shifts=(1e-2, 1e-3, 1e-4, 1e-5), weights="separate_batch"),
}


def run(context: Context) -> list[Record]:
    source = train(context, context.config)
    pairs = context.map(_pair, [(source, seed) for seed in context.config.continuation.seeds], "pairs")
    return [source.record(), *(record for pair in pairs for record in pair)]


def _pair(context: Context, source: Training, seed: int) -> list[Record]:
    config, settings, records = context.config, context.config.continuation, []
    phase = replace(config.train.phase(config.train.steps - 1), start=0)
    rules: dict[str, Rule] = {"sr": SR(shift=config.training_shift), "mssr": _VARIANTS[settings.variant]}
    for method, rule in rules.items():
        every = max(1, config.train.checkpoint_every // rule.n_batches)
        steps = settings.updates // rule.n_batches
        schedule = Train(steps, settings.learning_rate, checkpoint_every=every, ramp=(phase,))
        name, continued = f"{method} seed {seed}", replace(config, seed=seed, update=rule, train=schedule)
        training = train(context, continued, name, origin=source, may_diverge=True)
        records += outcome(context, training, name, method=method, seed=seed, candidates=rule.n_batches)
    return records
