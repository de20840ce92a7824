from dataclasses import dataclass, replace
from typing import Annotated

from srlab.config.checks import check_enumerable, check_sample_count
from srlab.config.coercion import Bound, NonNegative, Positive, Whole
from srlab.config.models import ModelSection
from srlab.config.schema import Config
from srlab.config.stages import check_distinct
from srlab.config.systems import SystemSection
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.rules import MSSR, SPRING, SR
from srlab.stages.results import TRAIN


@dataclass(frozen=True)
class SeedsAtRate:
    learning_rate: Positive
    seeds: tuple[Whole, ...]


@dataclass(frozen=True)
class UpdateTracking:
    systems: tuple[SystemSection, ...] = ()
    models: tuple[ModelSection, ...] = ()
    n_samples: tuple[Annotated[int, Bound(4)], ...] = (512, 1024, 2048)
    sweeps: tuple[SeedsAtRate, ...] = (SeedsAtRate(0.01, (0, 1)), SeedsAtRate(0.005, (0, 1, 2)))
    momentum: NonNegative = 0.9  # SPRING's

    def __post_init__(self) -> None:
        check_distinct(self, "n_samples", "sweeps")
        require(self.momentum < 1, "momentum", "must stay below 1")


def trainings(config: Config) -> list[Config]:
    grid = config.section(UpdateTracking)
    sampling = replace(config.sampling, n_samples=max(grid.n_samples))
    return [
        replace(config, system=system, model=model, sampling=sampling)
        for system in grid.systems or [config.system]
        for model in grid.models or [config.model]
    ]


def _check(config: Config) -> None:
    for training in trainings(config):
        for n_samples in config.section(UpdateTracking).n_samples:
            check_sample_count(training, n_samples)
        check_enumerable(training)


EXPERIMENT = Experiment(
    sections={"update_tracking": UpdateTracking},
    stages=(TRAIN,),
    rules=lambda _: (SR(), SPRING(), MSSR()),
    trainings=trainings,
    check=_check,
)
