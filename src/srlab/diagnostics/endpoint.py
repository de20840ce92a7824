"""The energy of a finished state, from chains that had no part in training it."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from srlab.errors import SamplingWarning
from srlab.sampling.batch import Batch, pool
from srlab.sampling.statistics import check_chains, energy, split_r_hat, spread

_SIGMAS = 5.0
_ROUND_OFF = 1e-5  # of the energy, in single precision


def endpoint_statistics(
    replicas: Sequence[Batch], v_score: Callable[[float, float], float]
) -> dict[str, float]:
    """The error is the scatter of whole chains, so it allows for autocorrelation of any length."""
    for replica in replicas:
        check_chains(replica)
    pooled = pool(replicas)
    mean, error, variance = energy(pooled)
    naive = spread(pooled.local_energies.real, pooled.n_groups) / pooled.n_samples
    inflation = error**2 / naive if naive else error  # with no variance the error is zero, or unknown
    return {
        "energy": mean.real,
        "energy_error": error,
        "energy_variance": variance,
        "autocorrelation_time": float(np.maximum(0.0, (inflation - 1) / 2)),  # unlike max, it keeps a NaN
        "r_hat": split_r_hat(pooled.local_energies, pooled.n_groups),
        "v_score": v_score(mean.real, variance),
        "n_samples": pooled.n_samples,
        **{f"replica_energy/{i}": energy(replica).mean.real for i, replica in enumerate(replicas)},
    }


def check_agreement(continued: Batch, found: float, error: float, source: str) -> None:
    """Warn if the training chains, continued in the final state, see another energy than `source` has `found`."""
    mean, own_error, _ = energy(continued)
    if abs(mean.real - found) > _SIGMAS * np.hypot(error, own_error) + _ROUND_OFF * abs(found):
        warnings.warn(
            f"The training chains disagree with {source}: they give the final state an energy of {mean.real:.6g}, "
            f"against {found:.6g}. It may have a peak that training never visited.",
            SamplingWarning,
            stacklevel=2,
        )
