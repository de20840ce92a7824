from srlab.config.checks import check_gaps
from srlab.experiments.definition import Experiment
from srlab.stages.results import EVALUATE, OBSERVE, OVERLAP, TRAIN

EXPERIMENT = Experiment(stages=(TRAIN, EVALUATE, OBSERVE, OVERLAP), trainings=check_gaps, follows_clock=True)
