"""Fitting a network to a given state by exact infidelity: with L-BFGS, or by its natural gradient in a batch's metric."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Real
from scipy.optimize import OptimizeResult, minimize

from srlab.compute.devices import map_chunks, to_host
from srlab.diagnostics.population import infidelity, state_vector
from srlab.regression.backends import Host
from srlab.regression.ridge import Regression, Resources
from srlab.sampling.wavefunction import Wavefunction

Vector = Inexact[np.ndarray, "states"]  # normalised

_SHIFTS = (1e-8, 1e8)


def fit_state(
    psi: Wavefunction,
    states: Real[np.ndarray, "states sites"],
    target: Inexact[np.ndarray, "states"],
    goal: float,
    iterations: int,
    on_iteration: Callable[[], object] = lambda: None,
) -> Wavefunction:
    """L-BFGS on -log F against the normalised `target`, until F reaches `goal` or `iterations` run out."""
    overlaps, sizes = _by_orbit(psi, states, target)

    def objective(coordinates: Float[np.ndarray, "P"]) -> tuple[float, Float[np.ndarray, "P"]]:
        value, gradient = _loss_and_gradient(coordinates, psi, overlaps, sizes)
        return float(value), to_host(gradient).astype(float)

    def watch(intermediate_result: OptimizeResult) -> None:
        on_iteration()
        if intermediate_result.fun < -np.log(goal) - 1e-4:  # a margin for single precision
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 0, "gtol": 0}
    return psi.at(
        minimize(objective, psi.coordinates, jac=True, method="L-BFGS-B", callback=watch, options=options).x
    )


def fidelity_ceiling(
    psi: Wavefunction, states: Real[np.ndarray, "states sites"], target: Inexact[np.ndarray, "states"]
) -> float:
    """The best that any network with these invariances could do: the target's weight in their sector."""
    overlaps, sizes = _by_orbit(psi, states, target)
    return float((np.abs(overlaps) ** 2 / sizes).sum())


def _by_orbit(
    psi: Wavefunction, states: Real[np.ndarray, "states sites"], target: Inexact[np.ndarray, "states"]
) -> tuple[Complex[np.ndarray, "orbits"], Int[np.ndarray, "orbits"]]:
    assert psi.enumeration is not None
    orbits = to_host(psi.enumeration.orbit(states))
    return np.bincount(orbits, target.real) + 1j * np.bincount(orbits, target.imag), np.bincount(orbits)


@jax.jit
@jax.value_and_grad
def _loss_and_gradient(
    coordinates: jax.Array, psi: Wavefunction, overlaps: jax.Array, sizes: jax.Array
) -> jax.Array:
    """The loss is -log F."""
    assert psi.enumeration is not None
    moved = psi.at(coordinates)
    forward = jax.checkpoint(Wavefunction.forward)  # recomputing a chunk is faster than storing them all
    logs = map_chunks(forward, moved, psi.enumeration.representatives, psi.chunk).astype(complex)
    amplitudes = jnp.exp(logs - jax.lax.stop_gradient(logs.real.max()))
    norm = sizes @ (amplitudes * amplitudes.conj()).real
    return jnp.log(norm) - 2 * jnp.log(jnp.abs(jnp.vdot(overlaps, amplitudes)))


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
        _, of_loss = _loss_and_gradient(
            now.psi.coordinates, now.psi, *_by_orbit(now.psi, self.states, target)
        )
        gradient = -overlap / 2 * to_host(of_loss).astype(float)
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
