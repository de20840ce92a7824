from srlab.stages.context import Context
from srlab.stages.levels import ladder
from srlab.stages.observe import observed
from srlab.stages.plan import training_peak
from srlab.stages.results import Record

peak = training_peak


def run(context: Context) -> list[Record]:
    config = context.config
    training, records = ladder(context, config)
    records += observed(context, training)
    for gap in config.gaps:
        records += ladder(context, config.of_gap(gap), gap.name)[1]
    return sorted(records, key=lambda record: record.role != "train")
