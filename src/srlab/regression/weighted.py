"""A batch's regression under a diagonal metric, and how far the network departs from it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from srlab.devices import to_host
from srlab.regression.centring import channels
from srlab.regression.ridge import RidgeProblem
from srlab.sampling.wavefunction import Wavefunction, flatten, log_psi

_PROBES = 16


@dataclass
class Weighted:
    """min over delta of the sum over channels of |A_c delta - y_c|^2 / gain_c, + shift |delta / scales|^2.

    `problem` is that regression in rescaled rows and coordinates. Everything here is in the plain ones:
    updates are (P,), and values on the batch are centred, as (rows, channels).
    """

    problem: RidgeProblem
    inputs: np.ndarray
    gains: np.ndarray  # (channels,)
    scales: np.ndarray  # (P,)

    def centre(self, values: np.ndarray) -> np.ndarray:
        """From values per sample (samples, channels)."""
        return self.problem.features.centre(values[..., None]).reshape(-1, len(self.gains))

    def predict(self, update: np.ndarray) -> np.ndarray:
        self.problem.features.hold()
        rows = self.problem.predict((update / self.scales)[None])
        return rows.reshape(-1, len(self.gains)) * np.sqrt(self.gains)

    def solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """From y to delta, with one factorisation for all calls."""
        solve = self.problem.solver([shift])
        return lambda target: self.scales * solve((target / np.sqrt(self.gains)).reshape(-1, 1))[0]

    def curvature(self, seed: int) -> np.ndarray:
        """Hutchinson's estimate of the diagonal of S, up to a factor, with the channels as weighted here."""
        features = self.problem.features
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self.inputs), len(self.gains), _PROBES))
        return (features.pull_back(features.centre(signs)) ** 2).mean(axis=0) / self.scales**2

    def departure(self, move: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The real change of log psi over `move`, minus its prediction. Zero if round-off could explain it."""
        psi = self.problem.features.psi.bare()
        before, after = to_host(_before_and_after(psi, move, self.inputs))
        change = after - before
        if psi.is_complex:  # a phase is known only up to 2 pi
            turn = np.exp(1j * change.imag)
            change = change.real + 1j * np.angle(turn * turn.mean().conj())
        error = self.centre(channels(change, psi.is_complex)) - predicted
        round_off = 10 * psi.eps * (1 + np.abs(before).mean())
        return np.zeros_like(error) if np.linalg.norm(error) <= round_off else error


@jax.jit
def _before_and_after(psi: Wavefunction, move: jax.Array, x: jax.Array) -> jax.Array:
    moved = psi.at(flatten(psi.variables["params"]) + move)
    return jnp.stack([log_psi(psi, x), log_psi(moved, x)])
