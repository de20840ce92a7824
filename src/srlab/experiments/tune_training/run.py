from srlab.config.schema import Config
from srlab.config.trials import variants
from srlab.stages.context import Context
from srlab.stages.plan import training_peak
from srlab.stages.results import Record
from srlab.stages.search import search


def peak(config: Config) -> int:
    return max(map(training_peak, [config, *variants(config)]))


def run(context: Context) -> list[Record]:
    return [search(context, context.config, "training settings").record("search")]
