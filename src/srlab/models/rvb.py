"""Resonating valence bonds: a projected state of fermion pairs, as in Tahara and Imada (JPSJ, 2008)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Float, Int

from srlab.models.adapters import Inputs, Logs
from srlab.models.jastrow import Jastrow
from srlab.models.occupations import occupied
from srlab.systems.lattice import translations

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

    @property
    def invariances(self) -> Int[np.ndarray, "shifts sites"]:
        return translations((self.side, self.side), self.period)

    @nn.compact
    def __call__(self, inputs: Inputs) -> Logs:
        spins, n = inputs.reshape(-1, inputs.shape[-1]), self.side**2
        ups, downs = occupied(spins > 0, n // 2), occupied(spins < 0, n // 2)
        logs = nk.jax.logdet_cmplx(self._pairs().ravel()[ups[:, :, None] * n + downs[:, None, :]])
        # Putting the fermions in the order of their sites takes as many swaps as the up ones' indices add up to.
        index = np.arange(n)
        swaps = index + self.marshall * sum(np.divmod(index, self.side))
        is_odd = ((spins > 0) * swaps).sum(axis=-1) % 2
        logs = logs + 1j * np.pi * is_odd.astype(logs.real.dtype) + Jastrow(self.side)(spins)
        return logs.reshape(inputs.shape[:-1])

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
