from dataclasses import dataclass

from srlab.errors import RunError
from srlab.stages.results import Stage

FAILURES = {"noise": "noise_failure", "state": "state_failure"}  # labels of a seed's training records


class FitError(RunError):
    """The two models did not reach one state."""


@dataclass(frozen=True)
class Gap:
    gap: float
    target_variance: float
    energy: float


@dataclass(frozen=True)
class Match:
    """Steps along one model's training. A whole one stays an int, as in the identity of its gap."""

    step: int | float
    tried: list[int | float]


@dataclass(frozen=True)
class ExcessRisk:
    risk: float
    risk_se: float
    bias: float
    variance: float


@dataclass(frozen=True)
class RiskAtShift(ExcessRisk):
    shift: float
    proxy_bias: float
    proxy_variance: float


@dataclass(frozen=True)
class Panel:
    """Predictions on states drawn from the Born distribution: the population's, and one batch's."""

    ideal: list[float]
    empirical: list[float]


@dataclass(frozen=True)
class Risk(Gap, ExcessRisk):
    training_residual: float
    n_parameters: int
    n_samples: int
    batches: int
    gap_by_cutoff: dict[str, float]
    curve: list[RiskAtShift]
    panel: Panel


@dataclass(frozen=True)
class Fit:
    fidelity: float
    ceiling: float
    iterations: int


@dataclass(frozen=True)
class SmallFit:
    fidelities: list[float]  # with the frozen large model: at the start, and after each step


@dataclass(frozen=True)
class Turn:
    model: str  # the one that moved
    fidelities: list[float]  # after each step


@dataclass(frozen=True)
class Polished:
    fidelity: float
    frozen_fidelity: float  # of the polished large model with the checkpoint that it began as
    uniform_fidelity: float  # and with the uniform state
    turns: list[Turn]


GAP = Stage("exact", Gap)
MATCH = Stage("match", Match, revision=2)  # 1 took the nearest two checkpoints, however far apart
RISK = Stage("risk", Risk)
FIT = Stage("fit", Fit)
FIT_SMALL = Stage("fit_small", SmallFit)
POLISH = Stage("polish", Polished)
