"""The energy of a finished state, from chains that had no part in training it, and after one Lanczos step."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Real

from srlab.compute.devices import pad_rows, to_host
from srlab.errors import SamplingWarning
from srlab.physics.system import System
from srlab.sampling.batch import Batch, pool
from srlab.sampling.local_energy import local_energies
from srlab.sampling.statistics import check_chains, energy, split_r_hat, spread
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes

_SIGMAS = 5.0
_ROUND_OFF = 1e-5  # of the energy, in single precision
_BLOCK = 4096  # connected configurations in one call, so that one shape is compiled
Values = Inexact[np.ndarray, " n"]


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


class Estimate(NamedTuple):
    energy: float
    error: float


def lanczos_step(
    psi: Wavefunction, system: System, samples: Real[np.ndarray, "n sites"], known: Estimate, variance: float
) -> Estimate:
    """The lowest energy in the span of psi and H psi. The independent `samples` give only the third moment.

    Their share of the error is the jackknife's. Its correction of the bias explodes near a node.
    """
    first, second = local_powers(psi, system, samples)
    once, twice = first - known.energy, second - 2 * known.energy * first + known.energy**2
    terms, n = np.stack([abs(once) ** 2, (once.conj() * twice).real], axis=-1), len(samples)
    whole, without = gain(terms.sum(axis=0), variance), gain(terms.sum(axis=0) - terms, variance)
    return Estimate(known.energy - float(whole), float(np.hypot(known.error, np.sqrt(n - 1) * without.std())))


def gain(moments: Float[np.ndarray, "*batch 2"], variance: float) -> Float[np.ndarray, "*batch"]:
    """Of the step, from the ratio of H's third and second central moments. An eigenstate gains nothing."""
    square, cube = np.moveaxis(moments, -1, 0)
    half_gap = np.divide(cube, 2 * square, out=np.zeros_like(cube), where=square > 0)
    return np.sqrt(half_gap**2 + variance) - half_gap


def local_powers(
    psi: Wavefunction, system: System, samples: Real[np.ndarray, "n sites"]
) -> tuple[Values, Values]:
    """(H psi)(x) / psi(x) and (H H psi)(x) / psi(x)."""
    connected, elements = map(to_host, system.hamiltonian.get_conn_padded(samples))
    owners = np.nonzero(elements)[0]
    logs, energies = _evaluated(psi, system, np.concatenate([samples, connected[elements != 0]]))
    n = len(samples)
    weights = elements[elements != 0] * np.exp(logs[n:] - logs[owners])
    second = np.zeros(n, complex)
    np.add.at(second, owners, weights * np.where(weights == 0, 0, energies[n:]))  # a node has no local energy
    return energies[:n], second


def _evaluated(psi: Wavefunction, system: System, x: Real[np.ndarray, "n sites"]) -> tuple[Values, Values]:
    distinct, places = np.unique(x, axis=0, return_inverse=True)
    size = min(_BLOCK, len(distinct))
    blocks = [pad_rows(distinct[start : start + size], size) for start in range(0, len(distinct), size)]
    found = [(local_energies(psi, block, system.hamiltonian), log_amplitudes(psi, block)) for block in blocks]
    energies, logs = map(np.concatenate, zip(*found, strict=True))
    return logs[places], energies[places]
