"""Drawing batches with their local energies, and holding single precision to double."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import netket as nk
import numpy as np
from jaxtyping import Float, Inexact, Real

from srlab.compute.timing import Stopwatch
from srlab.errors import NumericalError, SamplingWarning
from srlab.sampling.batch import Batch, Stream
from srlab.sampling.statistics import check_chains, spread
from srlab.sampling.wavefunction import Wavefunction

Outcome = TypeVar("Outcome")

CHECK_EVERY = 10  # steps
_CHECKED_SAMPLES = 32
_TOLERANCE = 0.01  # of the local energies' own scatter


class Samples(NamedTuple):
    """A `Batch` without its local energies."""

    inputs: Real[np.ndarray, "chains length width"]
    n_groups: int = 1
    acceptance: float = 1.0
    probabilities: Float[np.ndarray, " samples"] | None = None


class Sampler(ABC):
    """Independent streams of batches, whose chains persist from one draw to the next."""

    hamiltonian: nk.operator.AbstractOperator

    @property
    @abstractmethod
    def n_samples(self) -> int: ...

    @abstractmethod
    def sample(self, psi: Wavefunction, stream: Stream) -> Samples: ...

    @abstractmethod
    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n inputs"]
    ) -> Inexact[np.ndarray, " n"]: ...

    def snapshot(self) -> Any:
        """Where every chain stands, if it has chains."""
        return None

    def rewind(self, snapshot: Any) -> None:
        return None

    def draw(self, psi: Wavefunction, stream: Stream, stopwatch: Stopwatch | None = None) -> Batch:
        stopwatch = stopwatch or Stopwatch()
        with stopwatch("sampling"):
            inputs, n_groups, acceptance, probabilities = self.sample(psi, stream)
        with stopwatch("local_energies"):
            energies = self.local_energies(psi, inputs.reshape(-1, inputs.shape[-1]))
        return Batch(inputs, energies.reshape(inputs.shape[:2]), n_groups, acceptance, probabilities)

    def check(self, batch: Batch) -> None:
        """Warns if the batch cannot be trusted."""
        check_chains(batch)

    def check_precision(self, psi: Wavefunction, batch: Batch) -> None:
        """Raises `NumericalError` if some of the batch's local energies come out otherwise in double precision."""
        if not psi.mixed:
            return
        single = finite(batch).local_energies.ravel()
        rows = np.linspace(0, len(single) - 1, min(_CHECKED_SAMPLES, len(single))).astype(int)
        double = self.local_energies(psi.in_double(), batch.flat_inputs[rows])
        # An outlier near a node loses more digits, and is large enough to spare them.
        scale = np.sqrt(spread(single, batch.n_groups)) + np.abs(double - single.mean()) * (
            batch.n_groups == 1
        )
        errors = np.abs(single[rows] - double) / np.maximum(scale, np.finfo(float).tiny ** 0.25)
        if not np.sqrt(np.mean(errors**2)) <= _TOLERANCE:
            raise NumericalError("single precision is too coarse")


class Batches:
    """Those of one wave function. Each stream is drawn when it is first asked for, unless it is in `drawn`."""

    def __init__(
        self,
        psi: Wavefunction,
        sampler: Sampler,
        stopwatch: Stopwatch,
        drawn: dict[Stream, Batch] | None = None,
    ) -> None:
        self._sampler, self._stopwatch = sampler, stopwatch
        self.drawn = {} if drawn is None else drawn
        with stopwatch("sampling"):
            self.psi = psi.tabulated(sampler.n_samples * sampler.hamiltonian.hilbert.size)

    def get(self, stream: Stream) -> Batch:
        if stream not in self.drawn:
            self.drawn[stream] = self._sampler.draw(self.psi, stream, self._stopwatch)
        return finite(self.drawn[stream])


def finite(batch: Batch) -> Batch:
    if not np.isfinite(batch.local_energies).all():
        raise NumericalError("the local energies are not finite")
    return batch


def falling_back(attempt: Callable[[Wavefunction], Outcome], psi: Wavefunction) -> Outcome:
    """What fails in mixed precision is done again in double."""
    if not psi.mixed:
        return attempt(psi)
    with suppress(NumericalError):
        return attempt(psi)
    result = attempt(psi.in_double())
    message = "Single precision was too coarse or overflowed, so that part of the run is in double precision."
    warnings.warn(message, SamplingWarning, stacklevel=2)
    return result
