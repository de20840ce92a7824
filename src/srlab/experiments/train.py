"""Train a state and evaluate it."""

from srlab.stages.context import Context, Record
from srlab.stages.evaluation import evaluate
from srlab.stages.training import train


def run(context: Context) -> list[Record]:
    training = train(context, context.config)
    return [training.record(), evaluate(context, training).record("evaluate")]
