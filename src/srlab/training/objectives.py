"""What a step is to achieve. An objective supplies the regression's target, and nothing else knows of it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Inexact

from srlab.rules.rule import ObjectiveKind
from srlab.sampling.batch import Batch
from srlab.sampling.wavefunction import Wavefunction

TARGET_SCALE = 2.0  # so that A^T y is the energy's gradient, as in NetKet


class Objective(Protocol):
    @property
    def kind(self) -> ObjectiveKind: ...

    def target(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, " samples"]:
        """What the update should subtract from log psi on each sample, up to a constant."""


@dataclass(frozen=True)
class LowestEnergy:
    kind: ObjectiveKind = "minimum"

    def target(self, psi: Wavefunction, batch: Batch) -> Inexact[np.ndarray, " samples"]:
        return TARGET_SCALE * batch.local_energies.ravel()
