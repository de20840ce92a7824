"""The shared stages and what each stores. Runs write these types and reports read them. Loads no JAX."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from srlab.rules import MSSR, SR, BaggedSR, Rule
from srlab.rules.shared import SharedBatch
from srlab.store.formats import DamagedError

if TYPE_CHECKING:
    from pydantic import TypeAdapter

Result = TypeVar("Result", covariant=True)
Label = str | int | float | None
CLOCK = "clock"  # the metric of a run under `train.minutes`: its seconds after each step
ENDPOINT_ENERGY = "endpoint_energy"  # the metric of an evaluation, and of nothing else
MEASURES = "srlab.measures"  # of a run made by `Result.measure`: the id of the run whose state it measured
SECTOR_TAG = "srlab.sector"  # of a projected run: its quantum numbers, and why these
_SIGMAS = 5.0
_ROUND_OFF = 1e-5  # of the energy, in single precision


@dataclass(frozen=True)
class Stage(Generic[Result]):
    """A computation that is stored and reused. `rules` are those it applies under any config.

    Raise `revision` whenever the same settings would give another result. `result` must still read what
    earlier revisions stored, so a new field needs a default.
    """

    name: str
    result: type[Result]
    revision: int = 1
    rules: tuple[type[Rule], ...] = ()
    about: str = ""  # its runs' description, in Markdown

    def read(self, stored: Mapping[str, object], run_id: str) -> Result:
        try:
            return self._reader.validate_python(stored)
        except ValueError as error:
            cause = " ".join(str(error).splitlines()[:3])
            raise DamagedError(f"the result of run {run_id} is damaged ({cause})") from None

    @cached_property
    def _reader(self) -> "TypeAdapter[Result]":
        from pydantic import TypeAdapter  # slow to import, and configs are checked without it

        return TypeAdapter(self.result)


@dataclass(frozen=True)
class Record:
    """A line of a parent's manifest: a run, its role in the experiment, and the labels of its table row."""

    role: str
    run_id: str
    labels: Mapping[str, Label] = field(default_factory=dict)

    @classmethod
    def read(cls, stored: Mapping[str, Label]) -> "Record":
        labels = dict(stored)
        return cls(str(labels.pop("role")), str(labels.pop("run_id")), labels)

    def stored(self) -> dict[str, Label]:
        return {"role": self.role, "run_id": self.run_id, **self.labels}

    @property
    def failure(self) -> str | None:
        return str(self.labels.get("failure") or "") or None

    @property
    def steps(self) -> int | None:
        """How much of a training run belongs to this experiment. Another may have extended it."""
        return int(self.labels.get("steps") or 0) or None


@dataclass(frozen=True)
class Trained:
    n_parameters: int
    n_samples: int


@dataclass(frozen=True)
class ByField:
    field: list[float]
    energy: list[float]
    error: list[float]
    exact: list[float] | None


@dataclass(frozen=True)
class Endpoint:
    """A final state, from fresh chains. A family's figures are means over its fields."""

    energy: float
    energy_error: float
    energy_variance: float
    autocorrelation_time: float
    r_hat: float
    v_score: float
    n_samples: int
    n_sites: int
    summed_energy: float | None = None  # over all states, where they are few
    exact_energy: float | None = None
    relative_error: float | None = None
    by_field: ByField | None = None
    lanczos_energy: float | None = None  # of another state, one Lanczos step further
    lanczos_energy_error: float | None = None
    mean_energy: float | None = None  # at infinite temperature, from which the V-score measures

    @property
    def best_energy(self) -> float:
        return self.energy if self.summed_energy is None else self.summed_energy

    @property
    def best_error(self) -> float:
        return self.energy_error if self.summed_energy is None else 0.0

    def ranked(self, objection: str | None) -> dict[str, float]:
        """The metrics by which states are ranked. One without a sound energy has none."""
        if objection and self.summed_energy is None:
            return {}
        return {ENDPOINT_ENERGY: self.best_energy, f"{ENDPOINT_ENERGY}_error": self.best_error}

    def objection(self, warnings: str = "") -> str | None:
        """Why the sampled energy cannot stand, given the `warnings` of its evaluation."""
        margin = _SIGMAS * np.nan_to_num(self.energy_error) + _ROUND_OFF * abs(self.energy)
        if self.summed_energy is not None:
            return (
                "it disagrees with the sum over all states"
                if abs(self.energy - self.summed_energy) > margin
                else None
            )
        if self.exact_energy is not None and self.energy < self.exact_energy - margin:
            return "it lies below the exact ground state"
        return (
            "its chains disagree with the training chains"
            if "disagree with fresh chains" in warnings
            else None
        )

    def lanczos_objection(self, objection: str | None) -> str | None:
        """The step's third moment has heavy tails, so its estimate is held to what must be true of it."""
        if objection and self.summed_energy is None:
            return "the energy that it starts from is not"
        stepped, error = self.lanczos_energy or 0.0, self.lanczos_energy_error or 0.0
        margin = 3 * error + _ROUND_OFF * abs(stepped)
        if self.exact_energy is not None and stepped < self.exact_energy - margin:
            return "it lies below the exact ground state"
        if stepped > self.best_energy + margin + 3 * self.best_error:
            return "it lies above the energy without the step"
        is_resolved = 3 * error <= self.best_energy - stepped or error <= 1.5 * self.energy_error
        return None if is_resolved else "its error is too large to show a gain"


@dataclass(frozen=True)
class Measured:
    name: str
    label: str
    value: float
    error: float
    exact: float | None = None

    @property
    def metric(self) -> str:
        return "/".join(filter(None, ["observable", self.name, self.label.replace(",", "_")]))


@dataclass(frozen=True)
class Observed:
    values: list[Measured]
    n_samples: int
    basis: list[list[float]] | None = None  # the sides of the lattice's cell


@dataclass(frozen=True)
class Overlaps:
    """Squared, with each level below."""

    values: list[float]
    errors: list[float]


@dataclass(frozen=True)
class Chosen:
    """A sector, and the training energy of each one that was tried."""

    generators: list[list[object]]
    energies: dict[str, float]


@dataclass(frozen=True)
class Scored:
    residual: float
    residual_se: float
    variance: float
    variance_se: float
    correlation: float = field(default=math.nan, kw_only=True)  # between one repeat and the next


@dataclass(frozen=True)
class ShiftScore(Scored):
    method: str
    shift: float


@dataclass(frozen=True)
class MethodScore(Scored):
    shifts: list[float] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Swept:
    rows: list[ShiftScore]
    curve: list[ShiftScore]  # single SR, at `curve_repeats`


@dataclass(frozen=True)
class ShiftTrial:
    sr: ShiftScore
    bagged: ShiftScore


@dataclass(frozen=True)
class Tuned:
    lambda_tuned: float
    lambda_single: float
    study: str
    rows: list[ShiftScore]

    @property
    def best_bagged(self) -> ShiftScore:
        return min((row for row in self.rows if row.method == "bagged"), key=lambda row: row.residual)

    def at_single(self, method: str) -> ShiftScore:
        return next(row for row in self.rows if row.method == method and row.shift == self.lambda_single)


@dataclass(frozen=True)
class Effort:
    seconds: float
    solves: int


@dataclass(frozen=True)
class Ablated:
    methods: dict[str, MethodScore]
    cost: dict[str, Effort]


@dataclass(frozen=True)
class TrainingTrial:
    index: int
    params: dict[str, object]
    state: str
    value: float | None
    curve: dict[int, float]
    run_id: str  # empty if its settings did not fit together


@dataclass(frozen=True)
class Searched:
    study: str
    objective: str
    best: TrainingTrial
    trials: list[TrainingTrial]


TRAIN = Stage(
    "train",
    Trained,
    about="One training run, step by step: see Model metrics. `energy` is that of one batch, so it scatters, and can "
    "lie below the ground state's. The final state's is the `endpoint_energy` of its evaluation.",
)
SECTOR = Stage("sector", Chosen, about="Short trials of each symmetry sector. The lowest is trained in full.")
EVALUATE = Stage(
    "evaluate",
    Endpoint,
    about="A final state, evaluated on fresh chains. `endpoint_energy` is its total energy, with one standard error. "
    "Where the states are few it is a sum over all of them, with no error. It is missing if the estimate is not sound.",
)
OBSERVE = Stage(
    "observe", Observed, about="Observables of a final state. The experiment's report has their errors."
)
OVERLAP = Stage("overlap", Overlaps, about="A level's squared overlap with each of those below it.")
SWEEP = Stage(
    "sweep",
    Swept,
    about="The held-out residual of one update at each shift. When the experiment ends, the checkpoint's shift sweep "
    "gets the whole curve, with the decades beyond its grid.",
)
TUNE = Stage("tune", Tuned)
TRIAL = Stage("trial", ShiftTrial, about="One shift of an Optuna study, for single and for bagged SR.")
ABLATE = Stage(
    "ablate",
    Ablated,
    rules=(SR, BaggedSR, SharedBatch, MSSR),
    about="Each method's held-out residual and variance at one checkpoint, on the same draws. Lower is better.",
)
SEARCH = Stage("search", Searched)
CHECKPOINT_STUDY = (SWEEP, TUNE, TRIAL, ABLATE)
