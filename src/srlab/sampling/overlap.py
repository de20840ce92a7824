"""A finished state with samples of its own, against which other states are measured."""

from dataclasses import dataclass

import netket as nk
import numpy as np
from jaxtyping import Complex, Float, Real

from srlab.compute.devices import to_host
from srlab.sampling.batch import Stream
from srlab.sampling.sampler import Sampler, finite
from srlab.sampling.statistics import EnergyEstimate, energy, spread
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes

SAMPLES = 16_384  # their noise leaves an overlap of about 1 in this many
STREAM = Stream("reference")
_NODE = 1e-24  # of the largest probability: round-off, where a projection cancels psi


@dataclass(frozen=True, eq=False)
class Reference:
    """Where the configurations are few it holds them all, as a single chain with their probabilities."""

    psi: Wavefunction
    inputs: Real[np.ndarray, "samples sites"]
    weights: Float[np.ndarray, "chains length"]
    logs: Complex[np.ndarray, " samples"]
    energy: EnergyEstimate

    @classmethod
    def of(cls, psi: Wavefunction, sampler: Sampler, sums: bool = False) -> "Reference":
        """The sampler's batches should have about `SAMPLES` samples."""
        hilbert: nk.hilbert.DiscreteHilbert = sampler.hamiltonian.hilbert
        psi = psi.in_double().tabulated(SAMPLES * hilbert.size)
        if not (sums or (hilbert.is_indexable and hilbert.n_states <= SAMPLES)):
            batch = finite(sampler.draw(psi, STREAM))
            weights = np.full(batch.local_energies.shape, 1 / batch.n_samples)
            return cls(
                psi,
                batch.flat_inputs,
                weights,
                log_amplitudes(psi, batch.flat_inputs).astype(complex),
                energy(batch),
            )
        states = to_host(hilbert.all_states()).astype(psi.sample_type.dtype)
        logs = log_amplitudes(psi, states).astype(complex)
        born = np.exp(2 * (logs.real - logs.real.max()))
        born = np.where(born > _NODE, born, 0) / born.sum()
        # A node stands in as the likeliest state, with no weight, so that every state compiles the same shapes.
        rows = np.where(born > 0, np.arange(len(born)), born.argmax())
        energies = sampler.local_energies(psi, states[rows])
        mean = born @ energies
        estimate = EnergyEstimate(complex(mean), 0.0, float(born @ abs(energies - mean) ** 2))
        return cls(psi, states[rows], born[None], logs[rows], estimate)

    def overlap(self, other: Wavefunction) -> tuple[float, Complex[np.ndarray, " chains"]]:
        """<psi|other> / <psi|psi> by each chain, as the logarithm of a common factor and the rest."""
        ratios = log_amplitudes(other, self.inputs) - self.logs
        scale = float(ratios.real.max())
        terms = self.weights * np.exp(ratios - scale).reshape(self.weights.shape)
        return scale, len(terms) * terms.sum(axis=1)


def fidelity(one: Reference, other: Reference) -> tuple[float, float]:
    """|<one|other>|^2 of the normalised states, and its standard error. Noise can make a small one negative."""
    (scale, there), (scale_back, back) = one.overlap(other.psi), other.overlap(one.psi)
    a, b = there.mean(), back.mean()
    noise_a, noise_b = (np.nan_to_num(spread(chains) / len(chains)) for chains in (there, back))
    error = np.sqrt(abs(b) ** 2 * noise_a + abs(a) ** 2 * noise_b + noise_a * noise_b)
    factor = np.exp(scale + scale_back)
    return float(factor * (a * b).real), float(factor * error)
