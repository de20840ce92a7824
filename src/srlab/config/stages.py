"""The sections of the stages that experiments share: evaluation, diagnostics, tuning and searches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, NamedTuple

from srlab.config.coercion import Bound, Count, NonNegative, Positive, Several, Whole, build
from srlab.config.factory import Factory
from srlab.config.physics import UpdateSection, label_of
from srlab.errors import SettingError, require, suggestion
from srlab.rules.shifts import PAPER_GRID, PAPER_QUANTILES, SpectrumKind

QUANTILES_BY_K = {2: (0.9, 0.1), 3: (0.9, 0.5, 0.1), 4: PAPER_QUANTILES, 5: (0.9, 0.7, 0.4, 0.2, 0.1)}
OBSERVABLES = (
    *("spin_correlations", "structure_factor", "total_spin", "magnetisation", "dimer_order", "renyi_entropy"),
    *("density", "double_occupancy", "momentum_distribution"),
)
_FORMS = "must be a list of choices, or a range such as {low: 1e-6, high: 1e-2, log: true}"


def check_range(values: tuple[float, ...], key: str) -> None:
    require(len(values) == 2 and values[0] <= values[1], key, "must be a range [lowest, highest]")


def check_quantiles(values: tuple[float, ...], key: str) -> None:
    require(len(values) >= 2 and max(values) <= 1, key, "needs at least 2 values (K >= 2), between 0 and 1")


def check_distinct(section: object, *keys: str) -> None:
    for key in keys:
        values = getattr(section, key)
        require(values and len(set(values)) == len(values), key, "needs at least one value, and none twice")


@dataclass(frozen=True)
class Observable:
    """A built-in one by its name, or a user's own operator."""

    goes_by_name = True

    name: str
    factory: str | None = None
    args: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.source:
            require(
                0 < len(self.name) <= 40 and self.name.isprintable(),
                "name",
                "needs 1 to 40 characters on one line",
            )
            require(self.name not in OBSERVABLES, "name", "is that of a built-in observable; choose another")
        else:
            object.__setattr__(self, "name", built_in_observable(self.name, "name"))
            require(not self.args, "args", "are for a factory")

    @property
    def source(self) -> Factory | None:
        return None if self.factory is None else Factory(self.factory, self.args)


def built_in_observable(word: str, key: str) -> str:
    return build(Literal[OBSERVABLES], word.lower().replace("magnetiz", "magnetis"), key)


@dataclass(frozen=True)
class Evaluation:
    n_samples: Count = 16_384
    replicas: Count = 2
    length: Annotated[int, Bound(4)] = 16
    n_fields: Several = 17
    sweeps: Count = 2
    burn_in: Whole = 50
    lanczos_samples: Whole = 0
    observables: tuple[Observable, ...] = ()
    observable_samples: Count | None = None  # they scatter far more than the energy of a good state

    def __post_init__(self) -> None:
        names = [each.name for each in self.observables]
        require(len(set(names)) == len(names), "observables", "names one twice")
        is_valid = self.lanczos_samples == 0 or self.lanczos_samples >= 64
        require(is_valid, "lanczos_samples", "must be 0 for no Lanczos step, or at least 64")

    @property
    def of_energy(self) -> "Evaluation":
        return replace(self, observables=(), observable_samples=None)

    @property
    def of_observables(self) -> "Evaluation":
        return replace(self.of_energy, n_samples=self.observable_samples or self.n_samples, lanczos_samples=0)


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
    allow_for_correlation: bool = True
    extra: tuple[UpdateSection, ...] = ()

    def __post_init__(self) -> None:
        if max(self.repeats, self.curve_repeats or 0) < 3:  # two repeats show no correlation
            object.__setattr__(self, "allow_for_correlation", False)
        check_distinct(self, "shifts")
        require(self.quantiles or self.k in QUANTILES_BY_K, "quantiles", "must be given for k above 5")
        check_quantiles(self.quantile_grid, "quantiles")
        require(len(self.quantile_grid) == self.k, "quantiles", f"needs diagnostics.k = {self.k} values")
        kinds = {
            label_of(rule, UpdateSection) if isinstance(rule, Factory) else type(rule) for rule in self.extra
        }
        require(len(kinds) == len(self.extra), "extra", "names a rule twice")

    @property
    def has_papers_grid(self) -> bool:
        """Only that grid is extended. Shifts that a user gives are taken as they are."""
        return self.shifts == PAPER_GRID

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
        check_range(self.shift, "shift")


class Span(NamedTuple):
    low: float
    high: float
    log: bool = False


Dimension = Span | list[object]


@dataclass(frozen=True)
class Search:
    n_trials: Count = 20
    wave: Count = 4
    shift: tuple[Positive, ...] = (1e-8, 1e-2)
    learning_rate: tuple[Positive, ...] = (1e-3, 1e-1)
    momentum: tuple[NonNegative, ...] = (0.5, 0.99)
    objective: Literal["energy", "variance"] = "energy"
    prune: bool = True
    space: dict[str, Any] | None = field(default=None, hash=False)
    n_seeds: Count = 1
    max_step: tuple[Positive, ...] | None = None

    def __post_init__(self) -> None:
        for key in ("shift", "learning_rate", "momentum"):
            check_range(getattr(self, key), key)
        if self.max_step is not None:
            check_range(self.max_step, "max_step")
        require(self.momentum[1] < 1, "momentum", "must stay below 1")
        self.dimensions()

    def dimensions(self) -> dict[str, Dimension]:
        """`space` by dotted config key, however its keys were nested. Null takes an inherited key out."""
        flat = _flat(self.space or {})
        return {key: _dimension(value, f"space.{key}") for key, value in flat.items() if value is not None}

    def named_ranges(self) -> dict[str, Span]:
        """Those that have keys of their own. Beside a `space`, only those that were changed count."""
        ranges = {name: getattr(self, name) for name in ("learning_rate", "shift", "momentum", "max_step")}
        return {
            name: Span(ends[0], ends[1], name != "momentum")
            for name, ends in ranges.items()
            if ends and (not self.dimensions() or ends != getattr(Search, name))
        }


def _flat(section: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """An override spells a dotted key as nested ones. They come later, and win."""
    flat: dict[str, object] = {}
    for name, value in section.items():
        key = prefix + name
        if not isinstance(value, dict) or set(Span._fields) & set(value):
            flat[key] = value
        else:
            for inner, new in _flat(value, f"{key}.").items():
                old = flat.get(inner)
                flat[inner] = old | new if isinstance(old, dict) and isinstance(new, dict) else new
    return flat


def _dimension(value: object, key: str) -> Dimension:
    if isinstance(value, dict):
        return _span(value, key)
    if not isinstance(value, list):
        raise SettingError(key, _FORMS)
    require(
        value and len(set(map(repr, value))) == len(value), key, "needs at least one choice, and none twice"
    )
    return value


def _span(section: Mapping[str, object], key: str) -> Span:
    for name in section:
        require(name in Span._fields, f"{key}.{name}", f"unknown key; {suggestion(name, Span._fields)}")
    low, high, log = section.get("low"), section.get("high"), section.get("log", False)
    if not (isinstance(low, int | float) and isinstance(high, int | float) and isinstance(log, bool)):
        raise SettingError(key, _FORMS)
    require(-math.inf < low <= high < math.inf, key, "needs finite ends, and low must not be above high")
    require(low > 0 or not log, key, "a logarithmic range must start above 0")
    return Span(low, high, log)
