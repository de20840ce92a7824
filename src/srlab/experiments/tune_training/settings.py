from srlab.config.trials import check_space, variants
from srlab.experiments.definition import Experiment
from srlab.stages.results import EVALUATE, SEARCH, TRAIN

EXPERIMENT = Experiment(
    stages=(TRAIN, EVALUATE, SEARCH),
    rules=lambda config: [variant.update for variant in variants(config)],
    check=check_space,
)
