from srlab.config.schema import Config
from srlab.stages.ablate import study_checkpoints
from srlab.stages.context import Context
from srlab.stages.evaluate import evaluate
from srlab.stages.plan import offline_peak, training_peak
from srlab.stages.results import Record
from srlab.stages.train import train


def peak(config: Config) -> int:
    return max(training_peak(config), offline_peak(config))


def run(context: Context) -> list[Record]:
    steps = context.config.diagnosed_steps
    training = train(context, context.config, needed=steps)
    records = [training.record(), evaluate(context, training).record("evaluate")]
    return records + study_checkpoints(context, training, steps)
