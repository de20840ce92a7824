"""The sections that set up diagnostics, searches and the experiments built on them."""

from dataclasses import dataclass
from typing import Annotated, Literal

from srlab.config.coercion import Bound
from srlab.config.physics import (
    Count,
    ModelSection,
    NonNegative,
    Positive,
    Rbm,
    Sampling,
    Several,
    SystemSection,
    Train,
    UpdateSection,
    Whole,
)
from srlab.errors import require
from srlab.updates.shifts import PAPER_GRID, PAPER_QUANTILES, SpectrumKind

QUANTILES_BY_K = {2: (0.9, 0.1), 3: (0.9, 0.5, 0.1), 4: PAPER_QUANTILES, 5: (0.9, 0.7, 0.4, 0.2, 0.1)}


def _check_range(values: tuple[float, ...], key: str) -> None:
    require(len(values) == 2 and values[0] <= values[1], key, "must be a range [lowest, highest]")


def _check_quantiles(values: tuple[float, ...], key: str) -> None:
    require(len(values) >= 2 and max(values) <= 1, key, "needs at least 2 values (K >= 2), between 0 and 1")


def _check_distinct(section: object, *keys: str) -> None:
    for key in keys:
        values = getattr(section, key)
        require(values and len(set(values)) == len(values), key, "needs at least one value, and none twice")


@dataclass(frozen=True)
class Evaluation:
    n_samples: Count = 16_384
    replicas: Count = 2
    length: Annotated[int, Bound(4)] = 16
    n_fields: Several = 17
    sweeps: Count = 2
    burn_in: Whole = 50


@dataclass(frozen=True)
class Diagnostics:
    checkpoints: tuple[Count, ...] = ()
    n_checkpoints: Count = 5
    shifts: tuple[Positive, ...] = PAPER_GRID
    repeats: Several = 10
    curve_repeats: Several | None = None
    n_validation: Annotated[int, Bound(8)] = 10_240
    samples_per_field: Several = 20
    sweeps: Count = 3
    burn_in: Whole = 30
    k: Several = 4
    quantiles: tuple[NonNegative, ...] = ()
    spectrum: SpectrumKind = "paper"
    split_shared_batch: bool = False
    extra: tuple[UpdateSection, ...] = ()

    def __post_init__(self) -> None:
        _check_distinct(self, "shifts")
        require(self.quantiles or self.k in QUANTILES_BY_K, "quantiles", "must be given for k above 5")
        _check_quantiles(self.quantile_grid, "quantiles")
        require(len(self.quantile_grid) == self.k, "quantiles", f"needs diagnostics.k = {self.k} values")
        require(len(set(map(type, self.extra))) == len(self.extra), "extra", "names a rule twice")

    @property
    def quantile_grid(self) -> tuple[float, ...]:
        return self.quantiles or QUANTILES_BY_K[self.k]


@dataclass(frozen=True)
class Tune:
    sampler: Literal["grid", "tpe"] = "grid"
    n_trials: Count = 16
    wave: Count = 4
    shift: tuple[Positive, ...] = (1e-8, 1e-1)

    def __post_init__(self) -> None:
        _check_range(self.shift, "shift")


@dataclass(frozen=True)
class Robustness:
    ks: tuple[Several, ...] = (2, 3, 4, 5)
    quantile_grids: tuple[tuple[NonNegative, ...], ...] = ((0.95, 0.8, 0.5, 0.2), (0.8, 0.6, 0.3, 0.05))
    source_shifts: tuple[Positive, ...] = (1e-3, 1e-5)

    def __post_init__(self) -> None:
        _check_distinct(self, "ks", "source_shifts")
        require(
            set(self.ks) <= set(QUANTILES_BY_K), "ks", "the paper gives quantile grids for K = 2 to 5 only"
        )
        for grid in self.quantile_grids:
            _check_quantiles(grid, "quantile_grids")


@dataclass(frozen=True)
class Continuation:
    seeds: tuple[Whole, ...] = (104, 105, 106, 107, 108)
    updates: Count = 500
    learning_rate: Positive = 0.01
    variant: Literal["algorithm1", "historical"] = "algorithm1"
    bin_width: Count = 20

    def __post_init__(self) -> None:
        _check_distinct(self, "seeds")
        require(len(self.seeds) >= 2, "seeds", "a paired interval needs at least 2")
        require(self.updates % 4 == 0, "updates", "must be a multiple of 4, the updates in one MS-SR step")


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
        _check_distinct(self, "large_checkpoints")
        require(self.fidelity < 1, "fidelity", "must be below 1")
        require(self.cutoff < 1, "cutoff", "must be below 1")


@dataclass(frozen=True)
class Sweep:
    learning_rate: Positive
    seeds: tuple[Whole, ...]


@dataclass(frozen=True)
class UpdateTracking:
    systems: tuple[SystemSection, ...] = ()
    models: tuple[ModelSection, ...] = ()
    n_samples: tuple[Annotated[int, Bound(4)], ...] = (512, 1024, 2048)
    sweeps: tuple[Sweep, ...] = (Sweep(0.01, (0, 1)), Sweep(0.005, (0, 1, 2)))

    def __post_init__(self) -> None:
        _check_distinct(self, "n_samples", "sweeps")


@dataclass(frozen=True)
class Cost:
    warmups: Whole = 2
    repetitions: Count = 5
    seeds: Count = 3


@dataclass(frozen=True)
class Search:
    n_trials: Count = 20
    wave: Count = 4
    shift: tuple[Positive, ...] = (1e-8, 1e-2)
    learning_rate: tuple[Positive, ...] = (1e-3, 1e-1)
    momentum: tuple[NonNegative, ...] = (0.5, 0.99)
    objective: Literal["energy", "variance"] = "energy"
    prune: bool = True

    def __post_init__(self) -> None:
        for key in ("shift", "learning_rate", "momentum"):
            _check_range(getattr(self, key), key)
        require(self.momentum[1] < 1, "momentum", "must stay below 1")


@dataclass(frozen=True)
class Arena:
    label: str
    system: SystemSection
    model: ModelSection
    sampling: Sampling = Sampling()
    train: Train = Train()
    objective: Literal["energy", "variance"] = "energy"


@dataclass(frozen=True)
class Shootout:
    arenas: tuple[Arena, ...] = ()
    seeds: tuple[Whole, ...] = (101, 102, 103, 104, 105)

    def __post_init__(self) -> None:
        _check_distinct(self, "seeds")
        require(len(self.seeds) >= 2, "seeds", "a paired interval needs at least 2")
        require(
            len({arena.label for arena in self.arenas}) == len(self.arenas), "arenas", "need distinct labels"
        )
