"""Resonating valence bonds: a projected state of fermion pairs, as in Tahara and Imada (JPSJ, 2008)."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Float, Int

from srlab.compute.lapack import in_small_batches
from srlab.physics.lattice import translations
from srlab.physics.networks.adapters import Inputs, Logs, occupied
from srlab.physics.networks.jastrow import Jastrow
from srlab.physics.networks.local_updates import LocalUpdates

Sites = Int[jax.Array, "batch n"]
Matrices = Float[jax.Array, "batch n n"]

_GAP = 0.7  # of the first state, in units of the hopping
_NOISE = 0.01  # keeps that state's determinants from vanishing exactly
_WORST_CONDITION = 1e9  # a ratio loses about this factor of its precision


class Determinant(NamedTuple):
    """The sites of its rows and columns, each site's row or column, and its matrix's inverse."""

    ups: Sites
    downs: Sites
    places: Int[jax.Array, "batch sites"]
    inverse: Matrices


class RVB(nn.Module, LocalUpdates):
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
        logs = nk.jax.logdet_cmplx(jax.lax.stop_gradient(matrices)) + _slope_of_logdet(matrices)
        # Putting the fermions in the order of their sites takes as many swaps as the up ones' indices add up to.
        swaps = np.arange(n) + self._sign_rule
        is_odd = ((spins > 0) * swaps).sum(axis=-1) % 2
        logs = logs + 1j * np.pi * is_odd.astype(logs.real.dtype) + jastrow(spins)
        return logs.reshape(inputs.shape[:-1])

    def remember(self, x: Inputs) -> tuple[Logs, Determinant]:
        f, n = self._parts()[0], self.side**2 // 2
        ups, downs = occupied(x > 0, n), occupied(x < 0, n)
        places = jnp.where(x > 0, jnp.cumsum(x > 0, axis=-1), jnp.cumsum(x < 0, axis=-1)) - 1
        inverse = jnp.linalg.inv(_block(f, ups, downs))
        is_sound = abs(inverse).max(axis=(1, 2), keepdims=True) * abs(f).max() < _WORST_CONDITION
        return self(x), Determinant(
            ups, downs, places.astype(ups.dtype), jnp.where(is_sound, inverse, jnp.nan)
        )

    def ratios(self, memory: Determinant, x: Inputs, sites: jax.Array, values: jax.Array) -> jax.Array:
        """Each is a cofactor of the matrix, bordered by the new row and column."""
        (ups, downs, places, inverse), f = memory, self._parts()[0]
        up, down, factor = self._swaps(x, sites, values)
        new_rows, new_columns = _block(f, downs, downs) @ inverse, _block(f, ups, ups)
        corners = _block(f, downs, ups) - new_rows @ new_columns
        table, batch = new_rows * (inverse @ new_columns) + inverse * corners, np.arange(len(x))[:, None]
        return factor * table[batch, places[batch, down], places[batch, up]]

    def move(
        self, memory: Determinant, x: Inputs, sites: jax.Array, values: jax.Array
    ) -> tuple[jax.Array, Determinant]:
        """The inverse is bordered by the new row and column, and loses the old ones: an update of rank two."""
        (ups, downs, places, inverse), f = memory, self._parts()[0]
        up, down, factor = self._swaps(x, sites[:, None], values[:, None])
        a, b = (jnp.take_along_axis(places, site, axis=1) for site in (up, down))
        is_a, is_b = np.arange(ups.shape[1]) == a, np.arange(ups.shape[1]) == b

        def at(vectors: jax.Array, index: jax.Array) -> jax.Array:
            return jnp.take_along_axis(vectors, index, axis=1)

        new_row = f[down, downs]
        right, left = (inverse * f[ups, up][:, None]).sum(axis=2), (inverse * new_row[..., None]).sum(axis=1)
        corner = f[down, up] - (new_row * right).sum(axis=1, keepdims=True)
        column = jnp.take_along_axis(inverse, a[:, None], axis=2)[..., 0]
        row = jnp.take_along_axis(inverse, b[:, None], axis=1)[:, 0]
        pivot, right_b, left_a = at(row, a), at(right, b), at(left, a)
        is_sound = abs(right).max(axis=1, keepdims=True) < _WORST_CONDITION
        ratio = jnp.where(is_sound, corner * pivot + right_b * left_a, jnp.nan)
        right, left = jnp.where(is_b, -1, right), jnp.where(is_a, -1, left)
        column, row = jnp.where(is_b, 0, column), jnp.where(is_a, 0, row)
        first, second = (pivot * left - left_a * row) / ratio, (right_b * left + corner * row) / ratio
        kept = jnp.where(is_b[..., None] | is_a[:, None], 0, inverse)
        inverse = kept + right[..., None] * first[:, None] - column[..., None] * second[:, None]
        every = np.arange(x.shape[1])
        places = jnp.where(every == up, b, jnp.where(every == down, a, places))
        ups, downs = jnp.where(is_a, down, ups).astype(a.dtype), jnp.where(is_b, up, downs).astype(a.dtype)
        return (factor * ratio)[:, 0], Determinant(ups, downs, places, inverse)

    def _swaps(
        self, x: Inputs, sites: jax.Array, values: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each move's site that was up, the one that was down, and psi's factor besides the determinant's."""
        jastrow, batch = self._parts()[1], np.arange(len(x))[:, None]
        falls = values[..., 0] < 0
        up, down = (
            jnp.where(falls, sites[..., 0], sites[..., 1]),
            jnp.where(falls, sites[..., 1], sites[..., 0]),
        )
        is_swap = (values[..., 0] != values[..., 1]) & (x[batch, up] > 0) & (x[batch, down] < 0)
        couplings = jax.hessian(lambda s: jastrow(s[None])[0])(jnp.zeros(x.shape[1]))
        fields = x @ couplings
        change = 2 * (fields[batch, down] - fields[batch, up]) - 4 * couplings[up, down]
        # One row and one column change in place, and putting the fermions back in order costs a sign.
        signs = jnp.asarray((-1.0) ** self._sign_rule)
        return up, down, jnp.where(is_swap, -signs[up] * signs[down] * jnp.exp(change), jnp.nan)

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
