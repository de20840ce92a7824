"""Seed-paired continuations of one checkpoint: SR against MS-SR at equal SR-equivalent updates."""

from dataclasses import replace

from srlab.config.physics import Train
from srlab.experiments.context import Context, Record
from srlab.experiments.evaluation import outcome
from srlab.experiments.jobs import run_jobs
from srlab.experiments.training import Training, train
from srlab.updates import MSSR, SR, Rule

_VARIANTS = {
    "algorithm1": MSSR(),
    "historical": MSSR(shifts=(1e-2, 1e-3, 1e-4, 1e-5), weights="separate_batch"),
}


def run(context: Context) -> list[Record]:
    source = train(context, context.config)
    pairs = run_jobs(context, _pair, [(source, seed) for seed in context.config.continuation.seeds], "pairs")
    return [source.record(), *(record for pair in pairs for record in pair)]


def _pair(context: Context, source: Training, seed: int) -> list[Record]:
    config, settings, records = context.config, context.config.continuation, []
    phase = replace(config.train.phase(config.train.steps - 1), start=0)
    rules: dict[str, Rule] = {"sr": SR(shift=config.training_shift), "mssr": _VARIANTS[settings.variant]}
    for method, rule in rules.items():
        every = max(1, config.train.checkpoint_every // rule._n_candidates)
        steps = settings.updates // rule._n_candidates
        schedule = Train(steps, settings.learning_rate, checkpoint_every=every, ramp=(phase,))
        name, continued = f"{method} seed {seed}", replace(config, seed=seed, update=rule, train=schedule)
        training = train(context, continued, name, origin=source, may_diverge=True)
        records += outcome(context, training, name, method=method, seed=seed, candidates=rule._n_candidates)
    return records
