from dataclasses import dataclass

from srlab.config.coercion import Count, Whole
from srlab.experiments.definition import Experiment
from srlab.experiments.update_cost.results import COST
from srlab.stages.results import TRAIN


@dataclass(frozen=True)
class Cost:
    warmups: Whole = 2
    repetitions: Count = 5
    seeds: Count = 3


EXPERIMENT = Experiment(sections={"cost": Cost}, stages=(TRAIN, COST))
