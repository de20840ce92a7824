from srlab.stages.context import Context
from srlab.stages.evaluate import evaluate
from srlab.stages.plan import training_peak
from srlab.stages.results import Record
from srlab.stages.train import train

peak = training_peak


def run(context: Context) -> list[Record]:
    training = train(context, context.config)
    return [training.record(), evaluate(context, training).record("evaluate")]
