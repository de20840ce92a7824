from dataclasses import dataclass, replace
from typing import Literal

from srlab.config.checks import check_enumerable, check_saved
from srlab.config.physics import (
    Count,
    ModelSection,
    Positive,
    Rbm,
    Several,
)
from srlab.config.schema import Config
from srlab.config.stages import check_distinct
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.experiments.exact_regression.results import FIT, GAP, RISK
from srlab.stages.results import TRAIN


@dataclass(frozen=True)
class ExactRegression:
    small_model: ModelSection = Rbm()
    large_checkpoints: tuple[Count, ...] = (10,)
    frozen_step: Count = 50
    fidelity: Positive = 0.98
    fit_iterations: Count = 2000
    channel: Literal["amplitude", "full"] = "amplitude"
    cutoff: Positive = 1e-12
    shift: Positive = 1e-9
    noise_batches: Several = 100
    state_batches: Several = 10

    def __post_init__(self) -> None:
        check_distinct(self, "large_checkpoints")
        require(self.fidelity < 1, "fidelity", "must be below 1")
        require(self.cutoff < 1, "cutoff", "must be below 1")


def _trainings(config: Config) -> list[Config]:
    return [config, replace(config, model=config.section(ExactRegression).small_model)]


def _check(config: Config) -> None:
    check_saved(config, config.section(ExactRegression).frozen_step, "exact_regression.frozen_step")
    check_enumerable(config)


EXPERIMENT = Experiment(
    sections={"exact_regression": ExactRegression},
    stages=(TRAIN, GAP, RISK, FIT),
    trainings=_trainings,
    check=_check,
)
