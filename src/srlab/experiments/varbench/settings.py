from dataclasses import dataclass, replace

from srlab.config.coercion import Count, Positive, Whole
from srlab.config.models import ModelSection
from srlab.config.physics import Sampling, Target, Train, UpdateSection
from srlab.config.schema import Config
from srlab.config.stages import Evaluation
from srlab.config.systems import SystemSection
from srlab.errors import require, suggestion
from srlab.experiments.definition import Experiment
from srlab.rules import SPRING
from srlab.stages.results import EVALUATE, TRAIN


@dataclass(frozen=True)
class Mark:
    """Someone else's result."""

    label: str
    relative_error: Positive


@dataclass(frozen=True)
class Peer:
    """The settings of NetKet's `VMC_SR`. `chunk` counts passes through the network, on each device."""

    update: SPRING = SPRING()
    learning_rate: Positive | None = None
    chunk: Count = 256


@dataclass(frozen=True)
class RaceProblem:
    label: str
    system: SystemSection
    reference: float
    model: ModelSection
    update: UpdateSection
    sampling: Sampling = Sampling()
    train: Train = Train()
    target: Target = Target()
    evaluation: Evaluation = Evaluation()
    marks: tuple[Mark, ...] = ()
    netket: Peer = Peer()

    def __post_init__(self) -> None:
        require(self.reference != 0, "reference", "a relative error needs an energy that is not zero")
        require(not self.system.facts.is_family, "system", "a race needs one Hamiltonian, not a family")
        require(
            self.train.minutes is None, "train.minutes", "set varbench.minutes, which is the same for all"
        )
        require(self.train.init is None, "train.init", "a race starts from scratch")

    def host(self, config: Config) -> Config:
        """The config that trains on this problem."""
        sections = {
            key: getattr(self, key)
            for key in ("system", "model", "update", "sampling", "target", "evaluation")
        }
        return replace(config, **sections, train=replace(self.train, minutes=config.section(Race).minutes))

    def host_peer(self, config: Config) -> Config:
        own = self.host(config)
        rate = self.netket.learning_rate or own.train.learning_rate
        plain = replace(own.sampling, guided_passes=None, power=2.0)  # VMC_SR has neither
        return replace(
            own, update=self.netket.update, sampling=plain, train=replace(own.train, learning_rate=rate)
        )


@dataclass(frozen=True)
class Race:
    problems: tuple[RaceProblem, ...] = ()
    only: tuple[str, ...] = ()
    minutes: Positive = 15.0
    seeds: tuple[Whole, ...] = ()
    netket: bool = False

    def __post_init__(self) -> None:
        labels = [problem.label for problem in self.problems]
        require(len(set(labels)) == len(labels), "problems", "need distinct labels")
        require(len(set(self.seeds)) == len(self.seeds), "seeds", "names a seed twice")
        for label in self.only:
            require(label in labels, "only", f"no problem is called '{label}'; {suggestion(label, labels)}")

    @property
    def sprint_minutes(self) -> float:
        """For a second run of srlab against NetKet. A full one's schedule and ramp hold back its early errors."""
        return self.minutes / 3

    @property
    def chosen(self) -> list[RaceProblem]:
        return [problem for problem in self.problems if problem.label in self.only or not self.only]


def _check(config: Config) -> None:
    require(config.section(Race).problems, "varbench.problems", "needs at least one system")
    require(config.train.minutes is None, "train.minutes", "a race has varbench.minutes instead")


EXPERIMENT = Experiment(
    sections={"varbench": Race},
    stages=(TRAIN, EVALUATE),
    rules=lambda config: [*(problem.update for problem in config.section(Race).chosen), SPRING()],
    trainings=lambda config: [problem.host(config) for problem in config.section(Race).chosen],
    check=_check,
    follows_clock=True,
)
