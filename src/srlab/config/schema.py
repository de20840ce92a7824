"""What every config holds. `experiments/catalog.py` adds each experiment's own sections."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Literal, NamedTuple, Self, TypeVar

from srlab.config.coercion import DERIVED, Positive, Whole, build, dump
from srlab.config.compute import Compute, Jobs
from srlab.config.models import ModelSection, Vit
from srlab.config.physics import GapState, Phase, Sampling, Target, Train, UpdateSection
from srlab.config.stages import Diagnostics, Evaluation, Search, Tune
from srlab.config.systems import SystemSection
from srlab.config.text import Keys, Text, dotted
from srlab.errors import require
from srlab.physics.characters import Sector
from srlab.rules import SR

Scale = Literal["smoke", "desk", "paper"]
Kind = TypeVar("Kind")
MAX_NAME = 200
MINUTES = 15.0  # of `solve`, by default


class Link(NamedTuple):
    """An interpolation, and the value that it gave. A search resolves it again for each trial."""

    path: Keys
    template: Text
    value: object

    @property
    def key(self) -> str:
        return dotted(self.path)


@dataclass(frozen=True)
class Tracking:
    experiment: str = "srlab"
    optuna_storage: str | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    name: str
    experiment: str = "train"
    scale: Scale = "desk"
    seed: Whole = 0
    minutes: Positive | None = None
    system: SystemSection
    model: ModelSection = Vit()
    sampling: Sampling = Sampling()
    update: UpdateSection = SR()
    train: Train = Train()
    target: Target = Target()
    gaps: tuple[GapState, ...] = ()
    evaluation: Evaluation = Evaluation()
    diagnostics: Diagnostics = Diagnostics()
    tune: Tune = Tune()
    search: Search = Search()
    compute: Compute = Compute()
    tracking: Tracking = Tracking()
    jobs: Jobs = Jobs()
    links: tuple[Link, ...] = field(default=(), compare=False, repr=False, metadata=DERIVED)
    # The sector that `target` turns out to mean.
    sector: Sector | None = field(default=None, compare=False, repr=False, metadata=DERIVED)

    def __post_init__(self) -> None:
        is_one_line = all(unicodedata.category(c) not in ("Cc", "Cs") for c in self.name)
        cause = f"needs 1 to {MAX_NAME} characters on one line"
        require(0 < len(self.name) <= MAX_NAME and is_one_line, "name", cause)
        require(self.tracking.experiment, "tracking.experiment", "must not be empty")
        widest = reduce(Phase.including, [p for p in self.train.ramp if p.start < self.train.steps], Phase())
        if widest.including(self.target.projection) != widest:
            object.__setattr__(self, "train", self.train.including(self.target.projection))

    def check(self) -> None:
        """Refuse sections that are each valid but do not fit together."""
        several = self.jobs.workers > 1 or self.jobs.executor != "local"
        require(
            not (self.compute.distributed and several), "jobs", "cannot be combined with compute.distributed"
        )

    def of_gap(self, gap: GapState) -> Self:
        """The same training for that other state. It leaves out a spin inversion that the state cannot have."""
        system = build(SystemSection, dump(self.system, SystemSection) | gap.system, "system")
        can_invert = system.facts.can_invert_spins or not system.facts.size
        ramp = tuple(
            replace(phase, spin_inversion=phase.spin_inversion and can_invert) for phase in self.train.ramp
        )
        evaluation, train = (
            self.evaluation.of_energy,
            replace(self.train, ramp=ramp, init=None),
        )
        return replace(self, system=system, target=gap.target, gaps=(), train=train, evaluation=evaluation)

    def section(self, kind: type[Kind]) -> Kind:
        """An experiment's own section, by its type."""
        return next(value for value in vars(self).values() if type(value) is kind)

    @property
    def diagnosed_steps(self) -> list[int]:
        last = self.train.checkpoints[-self.diagnostics.n_checkpoints :]
        return sorted(set(self.diagnostics.checkpoints)) or last

    def as_run(self, steps: int, starts: Sequence[int]) -> Self:
        """A run by the clock, told in steps. It took so many, and the first of its phases began at `starts`."""
        if not (train := self.train).minutes:
            return self
        begun = {start: replace(phase, start=start) for start, phase in zip(starts, train.ramp, strict=False)}
        return replace(
            self, train=replace(train, steps=max(1, steps), ramp=tuple(begun.values()), minutes=None)
        )

    def n_samples(self, step: int) -> int:
        return self.train.phase(step).n_samples or self.sampling.n_samples
