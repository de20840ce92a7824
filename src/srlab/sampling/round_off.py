"""Checking single precision against double, and falling back."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
from jaxtyping import Inexact, Real

from srlab.errors import NumericalError, SamplingWarning
from srlab.sampling.batch import Batch
from srlab.sampling.statistics import spread
from srlab.sampling.wavefunction import Wavefunction

Result = TypeVar("Result")
LocalEnergies = Callable[[Wavefunction, Real[np.ndarray, "n inputs"]], Inexact[np.ndarray, " n"]]

CHECK_EVERY = 10  # steps
_SAMPLES = 32
_TOLERANCE = 0.01  # of the local energies' own scatter


def check_precision(psi: Wavefunction, batch: Batch, local_energies: LocalEnergies) -> None:
    """Raises `NumericalError` if some of the batch's local energies come out otherwise in double precision."""
    if not psi.mixed:
        return
    single = batch.local_energies.ravel()
    if not np.isfinite(single).all():
        raise NumericalError("the local energies are not finite")
    rows = np.linspace(0, len(single) - 1, min(_SAMPLES, len(single))).astype(int)
    double = local_energies(psi.in_double(), batch.flat_inputs[rows])
    # An outlier near a node loses more digits, and is large enough to spare them.
    scale = np.sqrt(spread(single, batch.n_groups)) + np.abs(double - single.mean()) * (batch.n_groups == 1)
    errors = np.abs(single[rows] - double) / np.maximum(scale, np.finfo(float).tiny ** 0.25)
    if not np.sqrt(np.mean(errors**2)) <= _TOLERANCE:
        raise NumericalError("single precision is too coarse")


def falling_back(attempt: Callable[[Wavefunction], Result], psi: Wavefunction) -> Result:
    """What fails in mixed precision is done again in double."""
    if not psi.mixed:
        return attempt(psi)
    with suppress(NumericalError):
        return attempt(psi)
    result = attempt(psi.in_double())
    message = "Single precision was too coarse or overflowed, so that part of the run is in double precision."
    warnings.warn(message, SamplingWarning, stacklevel=2)
    return result
