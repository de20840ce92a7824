from srlab.experiments.definition import Experiment
from srlab.stages.results import EVALUATE, TRAIN

EXPERIMENT = Experiment(stages=(TRAIN, EVALUATE), follows_clock=True)
