"""Energy estimates from a batch, and signs that its chains cannot be trusted."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srlab.errors import SamplingWarning
from srlab.sampling.batch import Batch

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

_STUCK_ACCEPTANCE = 0.005
_DRIFT_SIGMAS = 5.0
_MAX_R_HAT = 1.2
_LEAST_EFFECTIVE = 0.1


class EnergyEstimate(NamedTuple):
    """For a family: the mean over fields, and the variance within a field."""

    mean: complex
    error: float
    variance: float


def spread(values: Inexact[np.ndarray, "..."], n_groups: int = 1) -> float:
    """The variance within groups. NaN where a group has one value, from which none can be estimated."""
    grouped = values.reshape(n_groups, -1)
    return float(grouped.var(axis=1, ddof=1).mean()) if grouped.shape[1] > 1 else float("nan")


def standard_error(values: Float[np.ndarray, "n"], n_groups: int = 1) -> float:
    """Of the mean of independent values. NaN where it cannot be estimated."""
    return float(np.sqrt(spread(values, n_groups) / len(values)))


def energy(batch: Batch) -> EnergyEstimate:
    """The error comes from the scatter of whole chains, so it allows for autocorrelation."""
    values = batch.local_energies
    if batch.probabilities is not None:
        return _weighted_energy(values, batch.probabilities.reshape(values.shape))
    error = standard_error(values.real.mean(axis=1), batch.n_groups)
    return EnergyEstimate(complex(values.mean()), error, spread(values, batch.n_groups))


def _weighted_energy(
    values: Inexact[np.ndarray, "chains length"], weights: Float[np.ndarray, "chains length"]
) -> EnergyEstimate:
    mean = (weights * values).sum()
    shares = (weights * (values - mean).real).sum(axis=1)
    variance = (weights * abs(values - mean) ** 2).sum() * values.size / (values.size - 1)
    return EnergyEstimate(complex(mean), standard_error(len(shares) * shares), float(variance))


def split_r_hat(values: Inexact[np.ndarray, "chains length"], n_groups: int = 1) -> float:
    """Gelman and Rubin's statistic on half chains, within groups. NaN for chains shorter than 4."""
    half = values.shape[1] // 2
    if half < 2:
        return float("nan")
    halves = values.real[:, : 2 * half].reshape(-1, half)
    within, between = halves.var(axis=1, ddof=1).mean(), spread(halves.mean(axis=1), n_groups)
    if within == 0:
        return float("inf") if between else 1.0
    return float(np.sqrt((half - 1) / half + between / within))


def check_chains(batch: Batch) -> None:
    """Warn of chains that do not move, still drift or disagree with each other, and of weights that leave few samples."""
    values = batch.local_energies.real
    if check_acceptance(batch.acceptance) and _varies(values):
        if drifts(values):
            _warn("The chains are not equilibrated: their energy still drifts. Discard more sweeps.")
        elif values.shape[1] >= 8 and split_r_hat(values, batch.n_groups) > _MAX_R_HAT:
            _warn(f"The chains are not equilibrated: split R-hat is above {_MAX_R_HAT}. Use more sweeps.")
    if batch.effective_samples < _LEAST_EFFECTIVE * batch.n_samples:
        _warn(
            f"Under {_LEAST_EFFECTIVE:.0%} of the samples count. Bring the power of the sampling closer to 2."
        )


def check_acceptance(acceptance: float) -> bool:
    """Whether the chains move. It warns if not."""
    if acceptance < _STUCK_ACCEPTANCE:
        _warn(f"The chains are stuck: under {_STUCK_ACCEPTANCE:.1%} of their moves are accepted.")
    return acceptance >= _STUCK_ACCEPTANCE


def drifts(values: Float[np.ndarray, "chains length"]) -> bool:
    if not _varies(values):
        return False
    half = values.shape[1] // 2
    drift = values[:, :half].mean(axis=1) - values[:, -half:].mean(axis=1)
    return bool(abs(drift.mean()) > _DRIFT_SIGMAS * standard_error(drift) * (1 + 8 / len(drift)))


def _varies(values: Float[np.ndarray, "chains length"]) -> bool:
    """By more than round-off, over enough samples to judge."""
    return values.shape[1] >= 4 and len(values) >= 8 and bool(values.std() > 1e-6 * np.abs(values).mean())


def _warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)
