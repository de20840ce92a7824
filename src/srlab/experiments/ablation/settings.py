from srlab.config.checks import check_diagnostics
from srlab.experiments.definition import Experiment
from srlab.stages.results import CHECKPOINT_STUDY, EVALUATE, OBSERVE, TRAIN

EXPERIMENT = Experiment(
    stages=(TRAIN, EVALUATE, OBSERVE, *CHECKPOINT_STUDY),
    rules=lambda config: config.diagnostics.extra,
    check=check_diagnostics,
)
