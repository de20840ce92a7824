"""Train a state and evaluate it."""

from srlab.experiments.context import Context, Record
from srlab.experiments.evaluation import evaluate
from srlab.experiments.training import train


def run(context: Context) -> list[Record]:
    training = train(context, context.config)
    return [training.record(), evaluate(context, training).record("evaluate")]
