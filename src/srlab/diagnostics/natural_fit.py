"""Natural gradient on the infidelity with a given state: the exact gradient, in the metric of a batch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Real

from srlab.diagnostics.fidelity import log_fidelity_gradient
from srlab.diagnostics.population import infidelity, state_vector
from srlab.regression.backends import Host
from srlab.regression.ridge import Regression, Resources
from srlab.sampling.wavefunction import Wavefunction

Vector = Inexact[np.ndarray, "states"]  # normalised

_SHIFTS = (1e-8, 1e8)


class Fitted(NamedTuple):
    """A network on its way to a target, and the shift of its next step."""

    psi: Wavefunction
    vector: Vector
    fidelity: float
    shift: float


@dataclass(frozen=True)
class NaturalFit:
    """S comes from about `n_samples` of the `states`. The fidelity and its gradient are sums over all."""

    states: Real[np.ndarray, "states sites"]
    n_samples: int
    budget: int
    rng: np.random.Generator

    def score(self, psi: Wavefunction, target: Vector, shift: float = 1.0) -> Fitted:
        vector = state_vector(psi, self.states)
        return Fitted(psi, vector, 1 - infidelity(target, vector), shift)

    def direction(self, now: Fitted, target: Vector) -> tuple[Float[np.ndarray, "P"], float]:
        """(S + shift)^-1 grad sqrt(F), and the gain in sqrt(F) that it promises.

        That is the direction of the infidelity's natural gradient, with a length that does not vanish with
        the overlap. Near the target it is a Gauss-Newton step.
        """
        overlap = abs(np.vdot(target, now.vector))
        gradient = overlap / 2 * log_fidelity_gradient(now.psi, self.states, target)
        # A ridge fit of zero, pulled towards gradient / shift, solves this in sample space too.
        update = self._metric(now).solve([now.shift], prior=gradient / now.shift)[0]
        return update, float(gradient @ update + now.shift * update @ update) / 2

    def step(self, now: Fitted, target: Vector) -> Fitted:
        """Levenberg and Marquardt's rule: a whole step, kept only if it helps.

        The shift falls while steps keep their promise. It rises where the network is not linear, or where
        the batch misses directions of S.
        """
        update, promised = self.direction(now, target)
        moved = self.score(now.psi.at(now.psi.coordinates + update), target, now.shift)
        if not moved.fidelity > now.fidelity:  # also if it is not finite
            return _rescaled(now, 4)
        gained = abs(np.vdot(target, moved.vector)) - abs(np.vdot(target, now.vector))
        return _rescaled(moved, 1 / 2 if gained > promised / 2 else 1.5)

    def _metric(self, now: Fitted) -> Regression:
        """Likely states enter with their exact weight, and the rest by chance. The target is zero."""
        born = np.abs(now.vector) ** 2
        chance = np.minimum(1, self.n_samples * born)
        chance[born.argmax()] = 1  # never an empty batch
        kept = self.rng.random(len(born)) < chance
        weights = born[kept] / chance[kept]
        zeros, resources = np.zeros((len(weights), now.psi.n_channels)), Resources(self.budget, Host(), False)
        return Regression(now.psi, self.states[kept], zeros, resources, 1, weights / weights.sum())


def _rescaled(fitted: Fitted, factor: float) -> Fitted:
    return fitted._replace(shift=float(np.clip(factor * fitted.shift, *_SHIFTS)))
