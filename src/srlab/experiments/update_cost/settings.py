from dataclasses import dataclass

from srlab.config.coercion import Count, Whole
from srlab.experiments.definition import Experiment
from srlab.rules import MSSR, SR, BaggedSR
from srlab.stages.results import TRAIN, Stage


@dataclass(frozen=True)
class Cost:
    warmups: Whole = 2
    repetitions: Count = 5
    seeds: Count = 3


@dataclass(frozen=True)
class Timing:
    method: str
    repetition: int
    seconds: float
    phases: dict[str, float]
    peak_gib: float
    fingerprints: list[str]  # of the batches
    solves: int


@dataclass(frozen=True)
class Timed:
    rows: list[Timing]


COST = Stage(
    "cost",
    Timed,
    rules=(SR, BaggedSR, MSSR),
    about="The seconds of one update by each method. A step is one repetition.",
)
EXPERIMENT = Experiment(sections={"cost": Cost}, stages=(TRAIN, COST))
