from dataclasses import dataclass
from typing import Literal

from srlab.config.coercion import Count, Positive, Whole
from srlab.config.stages import check_distinct
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.rules import MSSR, SR
from srlab.stages.results import EVALUATE, TRAIN


@dataclass(frozen=True)
class Continuation:
    seeds: tuple[Whole, ...] = (104, 105, 106, 107, 108)
    updates: Count = 500
    learning_rate: Positive = 0.01
    variant: Literal["algorithm1", "historical"] = "algorithm1"
    bin_width: Count = 20

    def __post_init__(self) -> None:
        check_distinct(self, "seeds")
        require(len(self.seeds) >= 2, "seeds", "a paired interval needs at least 2")
        require(self.updates % 4 == 0, "updates", "must be a multiple of 4, the updates in one MS-SR step")


EXPERIMENT = Experiment(
    sections={"continuation": Continuation}, stages=(TRAIN, EVALUATE), rules=lambda _: (SR(), MSSR())
)
