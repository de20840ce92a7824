"""Observables of a state: from Markov chains with their errors, and exactly from a vector."""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
from jaxtyping import Inexact, Real
from scipy.sparse import csr_matrix

from srlab.compute.devices import to_host
from srlab.errors import NumericalError, SamplingWarning
from srlab.physics.geometry import geometry_of
from srlab.physics.observables import Elements, Estimator, Moved, Probe, Rows, purity, region_sign, regions
from srlab.physics.system import System
from srlab.sampling.local_energy import local_terms
from srlab.sampling.statistics import drifts, standard_error
from srlab.sampling.wavefunction import Wavefunction

Key = tuple[str, str]  # a name and a label
_SITES_A_SAMPLE = 32  # an estimator over all pairs of sites takes one sample in n / this many
_RESOLVED = 3  # standard errors by which a purity must exceed zero


def sampled(
    psi: Wavefunction,
    system: System,
    samples: Real[np.ndarray, "chains length width"],
    estimators: Mapping[str, Estimator],
) -> dict[Key, tuple[float, float]]:
    """Means and standard errors, which come from the scatter of whole chains and so allow for any autocorrelation."""
    geometry, terms, found = geometry_of(system), partial(_network_terms, psi, system), {}
    for name, estimator in estimators.items():
        stride = -(-system.n_sites // _SITES_A_SAMPLE) if estimator.takes_all_pairs else 1
        by_time = [
            estimator.estimate(Probe(system, geometry, x, terms))
            for x in samples.swapaxes(0, 1)[::-stride][::-1]
        ]
        for label in by_time[0]:
            values = np.transpose([each[label] for each in by_time])
            if not np.isfinite(values).all():
                raise NumericalError(f"the local values of {name} are not finite")
            if drifts(values):
                warnings.warn(
                    f"The chains are not equilibrated: {name} still drifts. Discard more sweeps.",
                    SamplingWarning,
                    2,
                )
            mean, error = float(values.mean()), standard_error(values.mean(axis=1))
            found[name, label] = _entropy(mean, error) if estimator.estimate is purity else (mean, error)
    return found


def _entropy(mean: float, error: float) -> tuple[float, float]:
    if mean > _RESOLVED * error:
        return -float(np.log(mean)), error / mean
    warnings.warn(
        "An entropy is too large for these samples to resolve, and is left out.", SamplingWarning, 3
    )
    return np.nan, np.nan


def _network_terms(psi: Wavefunction, system: System, x: Rows, moved: Moved, elements: Elements) -> Elements:
    """In the physical frame. In groups of a column for each site, so that all observables compile one shape."""
    n, m = system.n_sites, elements.shape[1]
    if system.frame is not None:
        elements = elements * np.exp(1j * ((moved > 0) @ system.frame - ((x > 0) @ system.frame)[:, None]))
    elements = np.pad(elements.astype(complex), ((0, 0), (0, -m % n)))
    moved = np.concatenate([moved, np.repeat(x[:, None], -m % n, axis=1)], axis=1)
    groups = [local_terms(psi, x, moved[:, i : i + n], elements[:, i : i + n]) for i in range(0, m, n)]
    return np.concatenate(groups, axis=1)[:, :m]


def summed(
    vector: Inexact[np.ndarray, " states"], system: System, estimators: Mapping[str, Estimator]
) -> dict[Key, float]:
    """Of a normalised vector over all states, which is under the system's sign rule."""
    states = to_host(system.hilbert.all_states())
    vector = vector if system.frame is None else vector * np.exp(1j * (states > 0) @ system.frame)
    local = np.unique(states)
    # A hash, for any width.
    digits = np.random.default_rng(0).integers(2**63, size=states.shape[1], dtype=np.uint64)

    def codes(x: np.ndarray) -> np.ndarray:
        return np.searchsorted(local, x).astype(np.uint64) @ digits

    hashed = codes(states)
    order = np.argsort(hashed)
    known, born = hashed[order], abs(vector) ** 2
    kept = born > 1e-24

    def terms(_: Rows, moved: Moved, elements: Elements) -> Elements:
        amplitudes = np.zeros(elements.shape, complex)
        amplitudes[elements != 0] = vector[order[np.searchsorted(known, codes(moved[elements != 0]))]]
        return elements * amplitudes / vector[kept, None]

    probe, found = Probe(system, geometry_of(system), states[kept], terms), dict[Key, float]()
    for name, estimator in estimators.items():
        if estimator.estimate is purity:
            found |= {
                (name, label): _exact_entropy(vector, system, states, mask)
                for label, mask in regions(system).items()
            }
        else:
            found |= {
                (name, label): float(born[kept] @ values)
                for label, values in estimator.estimate(probe).items()
            }
    return found


def _exact_entropy(
    vector: Inexact[np.ndarray, " states"], system: System, states: Rows, region: np.ndarray
) -> float:
    rows, columns = (
        np.unique(states[:, part], axis=0, return_inverse=True)[1].ravel() for part in (region, ~region)
    )
    matrix = csr_matrix((vector * region_sign(system, states, region), (rows, columns)))
    return -float(np.log((abs((matrix @ matrix.conj().T).data) ** 2).sum()))
