"""The energy after one Lanczos step: the lowest in the span of psi and H psi."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Real

from srlab.compute.devices import pad_rows, to_host
from srlab.physics.system import System
from srlab.sampling.local_energy import local_energies
from srlab.sampling.wavefunction import Wavefunction, log_psi

_BLOCK = 4096  # connected configurations in one call, so that one shape is compiled
Values = Inexact[np.ndarray, " n"]


class Estimate(NamedTuple):
    energy: float
    error: float


def lanczos_step(psi: Wavefunction, system: System, samples: Real[np.ndarray, "n sites"]) -> Estimate:
    """From independent samples, with the jackknife's error. Its correction of the bias explodes near a node."""
    first, second = local_powers(psi, system, samples)
    terms = np.stack([first.real, abs(first) ** 2, (first.conj() * second).real], axis=-1)
    n = len(terms)
    whole, without = lowest(terms.mean(axis=0)), lowest((terms.sum(axis=0) - terms) / (n - 1))
    return Estimate(float(whole), float(np.sqrt(n - 1) * without.std()))


def lowest(moments: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch"]:
    """From the means of H, H^2 and H^3. An eigenstate keeps its energy."""
    mean, square, cube = np.moveaxis(moments, -1, 0)
    variance, third = square - mean**2, cube - 3 * mean * square + 2 * mean**3
    is_spread = variance > 1e-12 * square
    half_gap = np.where(is_spread, third, 0) / np.where(is_spread, 2 * variance, 1)
    return mean + half_gap - np.sqrt(half_gap**2 + np.where(is_spread, variance, 0))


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
    logs = np.concatenate([to_host(log_psi(psi, block)) for block in blocks])
    energies = np.concatenate([local_energies(psi, block, system.hamiltonian) for block in blocks])
    return logs[places], energies[places]
