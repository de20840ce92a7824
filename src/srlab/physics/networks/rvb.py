"""Resonating valence bonds: a projected state of fermion pairs, as in Tahara and Imada (JPSJ, 2008)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Float, Int, Real

from srlab.compute.lapack import in_small_batches
from srlab.physics.lattice import translations
from srlab.physics.networks.adapters import Inputs, Logs
from srlab.physics.networks.jastrow import Jastrow
from srlab.physics.networks.occupations import occupied

Sites = Int[jax.Array, "batch n"]
Matrices = Float[jax.Array, "batch n n"]

_GAP = 0.7  # of the first state, in units of the hopping
_NOISE = 0.01  # keeps that state's determinants from vanishing exactly
_WORST_CONDITION = 1e9  # a ratio loses about this factor of its precision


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
    def _parts(self) -> tuple[Float[jax.Array, "sites sites"], Jastrow]:
        return self._pairs(), Jastrow(self.side)

    def __call__(self, inputs: Inputs) -> Logs:
        f, jastrow = self._parts()
        spins, n = inputs.reshape(-1, inputs.shape[-1]), self.side**2
        ups, downs = occupied(spins > 0, n // 2), occupied(spins < 0, n // 2)
        matrices = _block(f, ups, downs)
        logs = nk.jax.logdet_cmplx(jax.lax.stop_gradient(matrices)) + _slope_of_logdet(matrices)
        # Putting the fermions in the order of their sites takes as many swaps as the up ones' indices add up to.
        swaps = np.arange(n) + self._sign_rule
        is_odd = ((spins > 0) * swaps).sum(axis=-1) % 2
        logs = logs + 1j * np.pi * is_odd.astype(logs.real.dtype) + jastrow(spins)
        return logs.reshape(inputs.shape[:-1])

    def exchange_ratios(
        self, spins: Real[jax.Array, "batch sites"], swaps: Int[jax.Array, "batch swaps 2"]
    ) -> tuple[Logs, Float[jax.Array, "batch swaps"]]:
        """log psi, and its factor when each swap's first site, which is up, trades with its second, which is down."""
        (f, jastrow), n = self._parts(), self.side**2
        ups, downs = occupied(spins > 0, n // 2), occupied(spins < 0, n // 2)
        ranks = jnp.where(spins > 0, jnp.cumsum(spins > 0, axis=-1), jnp.cumsum(spins < 0, axis=-1)) - 1
        up, down = swaps[..., 0], swaps[..., 1]
        batch = np.arange(len(spins))[:, None]
        ratios = _swapped_over_own(f, ups, downs)[batch, ranks[batch, down], ranks[batch, up]]
        # One row and one column change in place, and putting the fermions back in order costs a sign.
        signs = (-1.0) ** self._sign_rule
        couplings = jax.hessian(lambda s: jastrow(s[None])[0])(jnp.zeros(n))
        fields = spins @ couplings
        change = 2 * (fields[batch, down] - fields[batch, up]) - 4 * couplings[up, down]
        return self(spins), ratios * jnp.asarray(-np.outer(signs, signs))[up, down] * jnp.exp(change)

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


@jax.custom_jvp
def _slope_of_logdet(matrices: Matrices) -> Float[jax.Array, " batch"]:
    """Zero, with the derivative of log det, or none where that is infinite.

    A symmetric configuration can make one image's matrix singular for every f. Its NaN would spoil a projection.
    """
    return jnp.zeros_like(matrices[..., 0, 0])  # with the same spread over devices, which `shard_map` checks


@_slope_of_logdet.defjvp
def _(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[jax.Array, jax.Array]:
    inverse = in_small_batches(jnp.linalg.inv, *primals)  # a guard around the model never sees this rule
    finite = jnp.where(jnp.isfinite(inverse), inverse, 0)
    return _slope_of_logdet(*primals), (finite.mT * tangents[0]).sum(axis=(-2, -1))


def _swapped_over_own(
    f: Float[jax.Array, "sites sites"], ups: Sites, downs: Sites
) -> Float[jax.Array, "batch downs ups"]:
    """The determinant's factor for each swap: a cofactor of its matrix, bordered by the new row and column."""
    inverse = jnp.linalg.inv(_block(f, ups, downs))
    new_rows, new_columns = _block(f, downs, downs) @ inverse, _block(f, ups, ups)
    corners = _block(f, downs, ups) - new_rows @ new_columns
    is_sound = abs(inverse).max(axis=(1, 2), keepdims=True) * abs(f).max() < _WORST_CONDITION
    return jnp.where(is_sound, new_rows * (inverse @ new_columns) + inverse * corners, jnp.nan)
