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


GAP = Stage(
    "exact", Gap, about="The variance of the target that no update can fit, by a sum over all states."
)
# Revision 1 took the nearest two checkpoints, however far apart.
MATCH = Stage("match", Match, revision=2, about="The search for a state of each model with the same gap.")
RISK = Stage(
    "risk",
    Risk,
    about="The excess risk of one sampled update over the exact one, with its bias and variance.",
)
FIT = Stage("fit", Fit, about="The large model, fitted to the small one's state.")
FIT_SMALL = Stage("fit_small", SmallFit, about="The small model, fitted to the large one's state.")
POLISH = Stage("polish", Polished, about="Both models, moved in turns towards each other.")
