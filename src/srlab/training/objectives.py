"""What a step is to achieve. An objective supplies the regression's target, and nothing else knows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Inexact

from srlab.physics.system import System
from srlab.rules.rule import ObjectiveKind
from srlab.sampling.batch import Batch
from srlab.sampling.overlap import Reference
from srlab.sampling.statistics import energy
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes

TARGET_SCALE = 2.0  # so that A^T y is the energy's gradient, as in NetKet
_MOST_OVERLAP = 0.9


class Objective(Protocol):
    @property
    def kind(self) -> ObjectiveKind: ...

    def target(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, " samples"]:
        """What the update should subtract from log psi on each sample, up to a constant."""

    def notes(self, psi: Wavefunction, batch: Batch) -> dict[str, float]:
        """What to log of it, besides the energy."""


@dataclass(frozen=True)
class LowestEnergy:
    kind: ObjectiveKind = "minimum"

    def target(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, " samples"]:
        return TARGET_SCALE * batch.local_energies.ravel()

    def notes(self, psi: Wavefunction, batch: Batch) -> dict[str, float]:
        return {}


@dataclass(frozen=True)
class Evolution:
    """The Schrödinger equation, in real or imaginary time. The velocity is minus the update."""

    is_real: bool = True
    kind: ObjectiveKind = "evolution"

    def target(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, " samples"]:
        return (1j if self.is_real else 1.0) * batch.local_energies.ravel()

    def notes(self, psi: Wavefunction, batch: Batch) -> dict[str, float]:
        return {}


@dataclass(frozen=True, eq=False)
class NextLevel:
    """The lowest energy that is orthogonal to the states `below`: H plus a penalty on the projector of each.

    A penalty lifts its state to a `margin` above the present energy. So it exceeds the gap, whatever that is, and
    never by enough to need a smaller learning rate.
    """

    below: tuple[Reference, ...]
    margin: float
    kind: ObjectiveKind = "minimum"
    _known: WeakKeyDictionary[Batch, np.ndarray] = field(default_factory=WeakKeyDictionary)

    @classmethod
    def above(cls, below: Sequence[Reference], system: System) -> "NextLevel":
        """The margin is twice the energy of a site, which is about that of one local excitation."""
        lowest = min(each.energy.mean.real for each in below)
        return cls(tuple(below), 2 * abs(system.infinite_temperature_energy - lowest) / system.n_sites)

    def target(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, " samples"]:
        energies, projectors = batch.local_energies.ravel(), self._projectors(psi, batch)
        present = np.average(energies.real, weights=batch.probabilities)
        gaps = np.maximum([present - each.energy.mean.real for each in self.below], 0)
        # The energy understates the gap by the share of psi that lies in those states.
        share = np.clip(self._overlaps(psi, batch).sum(), 0, _MOST_OVERLAP)
        return TARGET_SCALE * (energies + (gaps + self.margin) / (1 - share) @ projectors)

    def notes(self, psi: Wavefunction, batch: Batch) -> dict[str, float]:
        own, lowest = energy(batch), min((each.energy for each in self.below), key=lambda e: e.mean.real)
        gap = {
            "gap": (own.mean - lowest.mean).real,
            "gap_error": float(np.hypot(np.nan_to_num(own.error), lowest.error)),
        }
        return gap | {f"overlap/{k}": float(value) for k, value in enumerate(self._overlaps(psi, batch))}

    def _overlaps(self, psi: Wavefunction, batch: Batch) -> Float[np.ndarray, " below"]:
        return np.average(self._projectors(psi, batch).real, axis=1, weights=batch.probabilities)

    def _projectors(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, "below samples"]:
        """The local value of each one's |k><k| / <k|k>."""
        if batch not in self._known:
            own, rows = log_amplitudes(psi, batch.flat_inputs).astype(complex), []
            for state in self.below:
                scale, by_chain = state.overlap(psi)
                rows.append(
                    by_chain.mean() * np.exp(log_amplitudes(state.psi, batch.flat_inputs) - own + scale)
                )
            self._known[batch] = np.array(rows)
        return self._known[batch]
