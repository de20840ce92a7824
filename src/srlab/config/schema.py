"""A whole config."""

import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

from srlab.config.compute import Compute, Jobs
from srlab.config.physics import (
    ModelSection,
    Sampling,
    SystemSection,
    Train,
    UpdateSection,
    Vit,
    Whole,
)
from srlab.config.studies import (
    Arena,
    Continuation,
    Cost,
    Diagnostics,
    Evaluation,
    ExactRegression,
    Robustness,
    Search,
    Shootout,
    Tune,
    UpdateTracking,
)
from srlab.errors import require
from srlab.updates import SR

Scale = Literal["smoke", "desk", "paper"]
Kind = Literal[
    "train",
    "ablation",
    "robustness",
    "continuation",
    "exact_regression",
    "update_tracking",
    "update_cost",
    "tune_training",
    "shootout",
]


@dataclass(frozen=True)
class Tracking:
    experiment: str = "srlab"
    optuna_storage: str | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    name: str
    experiment: Kind = "train"
    scale: Scale = "desk"
    seed: Whole = 0
    system: SystemSection
    model: ModelSection = Vit()
    sampling: Sampling = Sampling()
    update: UpdateSection = SR()
    train: Train = Train()
    evaluation: Evaluation = Evaluation()
    diagnostics: Diagnostics = Diagnostics()
    tune: Tune = Tune()
    robustness: Robustness = Robustness()
    continuation: Continuation = Continuation()
    exact_regression: ExactRegression = ExactRegression()
    update_tracking: UpdateTracking = UpdateTracking()
    cost: Cost = Cost()
    search: Search = Search()
    shootout: Shootout = Shootout()
    compute: Compute = Compute()
    tracking: Tracking = Tracking()
    jobs: Jobs = Jobs()

    def __post_init__(self) -> None:
        is_one_line = all(unicodedata.category(c) not in ("Cc", "Cs") for c in self.name)
        require(0 < len(self.name) <= 200 and is_one_line, "name", "needs 1 to 200 characters on one line")
        require(self.tracking.experiment, "tracking.experiment", "must not be empty")

    def check(self) -> None:
        """Refuse settings that are each valid but do not fit together."""
        from srlab.config.checks import check

        check(self)

    @property
    def training_shift(self) -> float:
        """The baselines' shift: the training rule's, or the usual one if that rule has none."""
        return getattr(self.update, "shift", 1e-4)

    @property
    def diagnosed_steps(self) -> list[int]:
        return (
            sorted(set(self.diagnostics.checkpoints))
            or self.train.checkpoints[-self.diagnostics.n_checkpoints :]
        )

    def n_samples(self, step: int) -> int:
        return self.train.phase(step).n_samples or self.sampling.n_samples

    def in_arena(self, arena: Arena) -> "Config":
        search = replace(self.search, objective=arena.objective)
        return replace(
            self,
            system=arena.system,
            model=arena.model,
            sampling=arena.sampling,
            train=arena.train,
            search=search,
        )

    def trainings(self) -> list["Config"]:
        """One config for each pair of system and model that the experiment trains."""
        if self.experiment == "shootout":
            return [self.in_arena(arena) for arena in self.shootout.arenas]
        if self.experiment == "exact_regression":
            return [self, replace(self, model=self.exact_regression.small_model)]
        if self.experiment == "update_tracking":
            grid = self.update_tracking
            sampling = replace(self.sampling, n_samples=max(grid.n_samples))
            return [
                replace(self, system=system, model=model, sampling=sampling)
                for system in grid.systems or [self.system]
                for model in grid.models or [self.model]
            ]
        return [self]
