"""Resonating valence bonds: a projected state of fermion pairs, as in Tahara and Imada (JPSJ, 2008).

`pairs` does its job far better. It is here because stored runs hold its weights.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from srlab.physics.lattice import translations
from srlab.physics.networks.adapters import Inputs, Logs, occupied
from srlab.physics.networks.jastrow import Jastrow
from srlab.physics.pairs.determinants import log_determinant

Sites = Int[jax.Array, "batch n"]
Matrices = Float[jax.Array, "batch n n"]

_GAP = 0.7  # of the first state, in units of the hopping
_NOISE = 0.01  # keeps that state's determinants from vanishing exactly


class RVB(nn.Module):
    """det f(up spins' sites, down spins' sites), times a Jastrow factor. It starts near the d-wave state.

    f is symmetric, so the pairs are singlets, and repeats every `period` sites. It changes sign around the second
    axis, which keeps the momenta off the gap's nodes.
    """

    side: int
    period: int
    marshall: bool  # whether the Hamiltonian is in that rule's frame

    has_only_signs = True

    @property
    def invariances(self) -> Int[np.ndarray, "shifts sites"]:
        return translations((self.side, self.side), self.period)

    @nn.compact
    def _parts(self) -> tuple[Float[jax.Array, "sites sites"], Jastrow]:
        return self._pairs(), Jastrow(self.side)

    def __call__(self, inputs: Inputs) -> Logs:
        f, jastrow = self._parts()
        spins, n = inputs.reshape(-1, inputs.shape[-1]), self.side**2
        ups, downs = occupied(spins > 0, n // 2), occupied(spins < 0, n // 2)
        matrices = _block(f, ups, downs)
        logs = log_determinant(matrices)
        # Putting the fermions in the order of their sites takes as many swaps as the up ones' indices add up to.
        swaps = np.arange(n) + self._sign_rule
        is_odd = ((spins > 0) * swaps).sum(axis=-1) % 2
        logs = logs + 1j * np.pi * is_odd.astype(logs.real.dtype) + jastrow(spins)
        return logs.reshape(inputs.shape[:-1])

    @property
    def _sign_rule(self) -> Int[np.ndarray, " sites"]:
        """Half turns of each up spin."""
        return self.marshall * np.add(*np.divmod(np.arange(self.side**2), self.side))

    def _pairs(self) -> Float[jax.Array, "sites sites"]:
        x, y = np.divmod(np.arange(self.side**2), self.side)
        dx, dy = x - x[:, None], y - y[:, None]
        in_cell = x % self.period * self.period + y % self.period
        f = self.param("pairs", self._d_wave)[in_cell[:, None], dx % self.side * self.side + dy % self.side]
        f = jnp.where(dy < 0, -f, f)
        return (f + f.T) / 2

    def _d_wave(self, key: jax.Array) -> Float[jax.Array, "cell offsets"]:
        places = np.indices((self.side, self.side)).reshape(2, -1).T
        momenta = 2 * np.pi / self.side * (places + np.array([0, 0.5]))
        band, gap = np.cos(momenta) @ [-2, -2], np.cos(momenta) @ [2 * _GAP, -2 * _GAP]
        f = np.cos(places @ momenta.T) @ (gap / (band + np.hypot(band, gap)))
        return f / abs(f).max() + _NOISE * jax.random.normal(key, (self.period**2, len(f)), float)


def _block(f: Float[jax.Array, "sites sites"], rows: Sites, columns: Sites) -> Matrices:
    return f.ravel()[rows[:, :, None] * len(f) + columns[:, None, :]]
