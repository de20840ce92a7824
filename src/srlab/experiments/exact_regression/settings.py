from dataclasses import dataclass, replace
from typing import Literal

from srlab.config.checks import check_enumerable, check_saved
from srlab.config.coercion import Count, NonNegative, Positive, Several, Whole
from srlab.config.models import ModelSection, Rbm
from srlab.config.schema import Config
from srlab.config.stages import check_distinct
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.experiments.exact_regression.results import FIT, FIT_SMALL, GAP, MATCH, POLISH, RISK
from srlab.stages.results import TRAIN


@dataclass(frozen=True)
class ExactRegression:
    small_model: ModelSection = Rbm()
    n_seeds: Count = 5  # counted from `seed`
    large_checkpoints: tuple[Count, ...] = (10,)
    gap_tolerance: Positive = 0.1  # by how much the larger gap may exceed the smaller
    frozen_model: Literal["small", "large"] = "small"
    frozen_step: Count = 50
    fidelity: Positive = 0.98
    fit_iterations: Count = 2000  # of L-BFGS, when the small model is frozen
    natural_steps: Count = 50  # this and the next two: when the large model is frozen
    polish_turns: Whole = 40
    polish_steps: Count = 6
    channel: Literal["amplitude", "full"] = "amplitude"
    cutoff: Positive = 1e-12
    cutoff_floor: NonNegative = 0.0
    shift: Positive = 1e-9
    noise_batches: Several = 100
    state_batches: Several = 10

    def __post_init__(self) -> None:
        check_distinct(self, "large_checkpoints")
        require(self.gap_tolerance <= 0.1, "gap_tolerance", "must be at most 0.1")
        require(self.fidelity < 1, "fidelity", "must be below 1")
        require(self.cutoff < 1, "cutoff", "must be below 1")


def model_configs(config: Config) -> dict[str, Config]:
    return {"large": config, "small": replace(config, model=config.section(ExactRegression).small_model)}


def large_steps(config: Config) -> list[int]:
    """Where to look for a gap in the small model's range, in turn. The untrained model is the last resort."""
    own = config.section(ExactRegression).large_checkpoints
    later = [step for step in config.train.checkpoints if step > min(own)]
    return [*sorted({*own, *later}), 0]


def _check(config: Config) -> None:
    settings = config.section(ExactRegression)
    if settings.frozen_model == "small":  # the large model trains for as long as its steps need
        check_saved(config, settings.frozen_step, "exact_regression.frozen_step")
    check_enumerable(config)


EXPERIMENT = Experiment(
    sections={"exact_regression": ExactRegression},
    stages=(TRAIN, GAP, MATCH, RISK, FIT, FIT_SMALL, POLISH),
    trainings=lambda config: list(model_configs(config).values()),
    check=_check,
)
