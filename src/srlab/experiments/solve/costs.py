"""What `pairs` costs, and the largest one that a given time can train."""

import math
from dataclasses import dataclass, replace

from srlab.compute.hardware import n_devices
from srlab.compute.lanes import LANES
from srlab.config.models import Pairs
from srlab.config.physics import Phase
from srlab.config.schema import Config
from srlab.physics.pairs.pairing import SPINS, Pairing
from srlab.sampling.overlap import SAMPLES
from srlab.sampling.pairs.kernel import KEPT_DERIVATIVES
from srlab.stages.context import budget_of
from srlab.stages.settling import group_of
from srlab.stages.setup import build_system

BATCHES = (128, 256, 512, 1024)
_SAMPLES_A_PARAMETER = 12  # over the whole training; a larger model ends higher
_MOST_STEPS = 4000  # before the batch grows
_DETERMINANTS = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)


@dataclass(frozen=True)
class Costs:
    """Seconds, on a machine that is `slowness` times as slow as the one on which they were fitted."""

    question: Config
    pairing: Pairing
    slowness: float = 1.0

    def calibrated(self, model: Pairs, phase: Phase, samples_per_second: float) -> "Costs":
        return replace(self, slowness=self.slowness / (self.of_sample(model, phase) * samples_per_second))

    def of_term(self, model: Pairs) -> float:
        n, width, hidden = self.pairing.side, self.pairing.width, model.hidden * self._copies(model)
        determinant = 0.13 * n**3 + (2 if self.pairing.kind == SPINS else 1) * n * self.pairing.n_sites / 8
        return 1e-9 * (determinant + 0.12 * width**2 * model.jastrow + 0.3 * width * hidden + 30)

    def of_sample(self, model: Pairs, phase: Phase) -> float:
        terms = max(LANES, model.determinants * self._n_images(phase) // self._copies(model))
        return self.slowness * (terms * self.of_term(model) / n_devices() + 2e-8 * self.pairing.width**2)

    def n_parameters(self, model: Pairs) -> float:
        width = self.pairing.width
        in_pairs = (self.pairing.n_places**2 + model.jastrow * width**2 / 2) / self._copies(model)
        return model.determinants * (in_pairs + model.hidden * width)

    def n_steps(self, model: Pairs, phase: Phase, seconds: float, batch: int = BATCHES[0]) -> float:
        solving = 5e-3 + 1e-9 * batch * self.n_parameters(model) * (5 + 0.025 * batch / n_devices())
        overlaps = SAMPLES / 2 * self.question.target.is_excited
        return seconds / ((batch + overlaps) * self.of_sample(model, phase) + solving)

    def can_train(self, model: Pairs, phase: Phase, seconds: float, share: float = 1.0) -> bool:
        """Whether it gets this share of the samples that it needs."""
        return BATCHES[0] * self.n_steps(
            model, phase, seconds
        ) >= share * _SAMPLES_A_PARAMETER * self.n_parameters(model)

    def largest(self, model: Pairs, phase: Phase, seconds: float) -> tuple[Pairs, int]:
        """A multiple of its determinants, and the batch. Parameters beyond the sector's states would add nothing."""
        hilbert, found = build_system(self.question.system).hilbert, model
        most = 4 * hilbert.n_states / self._n_images(phase) if hilbert.is_indexable else float("inf")
        room = min(KEPT_DERIVATIVES, budget_of(self.question) // 32)  # derivatives of a batch
        for k in reversed([k for k in _DETERMINANTS if k % model.determinants == 0]):
            larger = replace(model, determinants=k)
            fits = self.n_parameters(found) < most and BATCHES[0] * self.n_parameters(larger) <= room
            if fits and self.can_train(larger, phase, seconds):
                found = larger
        batch = BATCHES[0]
        for size in BATCHES[1:]:
            if (
                self.n_steps(found, phase, seconds, batch) > _MOST_STEPS
                and size * self.n_parameters(found) <= room
            ):
                batch = size
        return found, batch

    def _n_images(self, phase: Phase) -> int:
        return len(group_of(self.question.system, phase).symmetries)

    def _copies(self, model: Pairs) -> int:
        """Of the period's cell."""
        size = self.question.system.facts.size
        return math.prod(side // model.period for side in size) if model.period else 1
