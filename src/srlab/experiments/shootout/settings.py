from dataclasses import dataclass, replace
from typing import Literal

from srlab.config.coercion import Whole
from srlab.config.models import ModelSection
from srlab.config.physics import Sampling, Train
from srlab.config.schema import Config
from srlab.config.stages import check_distinct
from srlab.config.systems import SystemSection
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.rules import MARCH, MSSR, SPRING, SR, AutoSR
from srlab.stages.results import EVALUATE, SEARCH, TRAIN


@dataclass(frozen=True)
class Arena:
    label: str
    system: SystemSection
    model: ModelSection
    sampling: Sampling = Sampling()
    train: Train = Train()
    objective: Literal["energy", "variance"] = "energy"

    def host(self, config: Config) -> Config:
        """The config, moved into this arena."""
        search = replace(config.search, objective=self.objective)
        return replace(
            config,
            system=self.system,
            model=self.model,
            sampling=self.sampling,
            train=self.train,
            search=search,
        )


@dataclass(frozen=True)
class Shootout:
    arenas: tuple[Arena, ...] = ()
    seeds: tuple[Whole, ...] = (101, 102, 103, 104, 105)

    def __post_init__(self) -> None:
        check_distinct(self, "seeds")
        require(len(self.seeds) >= 2, "seeds", "a paired interval needs at least 2")
        require(
            len({arena.label for arena in self.arenas}) == len(self.arenas), "arenas", "need distinct labels"
        )


def _check(config: Config) -> None:
    settings = config.section(Shootout)
    require(settings.arenas, "shootout.arenas", "needs at least one system")
    tuning = range(config.seed, config.seed + config.search.n_seeds)
    require(
        not any(seed in tuning for seed in settings.seeds),
        "shootout.seeds",
        "must not hold the tuning's seed",
    )
    for arena in settings.arenas:
        equal = arena.train.steps % 4 == 0 and not arena.train.ramp
        require(equal, "shootout.arenas", "equal budgets need steps in multiples of 4, and no ramp")
    cause = "the shootout keeps budgets equal, so it tunes only the rate and the rule; use tune-training"
    require(not config.search.space, "search.space", cause)


EXPERIMENT = Experiment(
    sections={"shootout": Shootout},
    stages=(TRAIN, EVALUATE, SEARCH),
    rules=lambda _: (SR(), SPRING(), MARCH(), MSSR(), AutoSR()),
    trainings=lambda config: [arena.host(config) for arena in config.section(Shootout).arenas],
    check=_check,
    revision=2,  # MS-SR has its min_shift
)
