from dataclasses import replace

from srlab.config.physics import Train
from srlab.config.schema import Config
from srlab.experiments.continuation.settings import Continuation
from srlab.rules import MSSR, SR, Rule
from srlab.stages.context import Context
from srlab.stages.evaluate import outcome
from srlab.stages.factories import training_shift
from srlab.stages.plan import training_peak
from srlab.stages.results import Record
from srlab.stages.train import Training, train

_VARIANTS = {
    "algorithm1": MSSR(min_shift=0.0),
    "historical": MSSR(shifts=(1e-2, 1e-3, 1e-4, 1e-5), weights="separate_batch"),
}


def peak(config: Config) -> int:
    return max(training_peak(config), training_peak(config, MSSR()))


def run(context: Context) -> list[Record]:
    source, seeds = train(context, context.config), context.config.section(Continuation).seeds
    pairs = context.map(_pair, [(source, seed) for seed in seeds], "pairs")
    return [source.record(), *(record for pair in pairs for record in pair)]


def _pair(context: Context, source: Training, seed: int) -> list[Record]:
    config, settings, records = source.config, context.config.section(Continuation), []
    phase = replace(config.train.phase(config.train.steps - 1), start=0)
    rules: dict[str, Rule] = {
        "sr": SR(shift=training_shift(config.update)),
        "mssr": _VARIANTS[settings.variant],
    }
    for method, rule in rules.items():
        every = max(1, config.train.checkpoint_every // rule.n_batches)
        steps = settings.updates // rule.n_batches
        schedule = Train(steps, settings.learning_rate, checkpoint_every=every, ramp=(phase,))
        name, continued = f"{method} seed {seed}", replace(config, seed=seed, update=rule, train=schedule)
        training = train(context, continued, name, origin=source, may_diverge=True)
        records += outcome(context, training, name, method=method, seed=seed, candidates=rule.n_batches)
    return records
