"""The `pairs` model in Flax, with the low-rank updates that serve accelerators and NetKet's own samplers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from srlab.compute.lapack import in_small_batches
from srlab.errors import SettingError, require
from srlab.physics.geometry import geometry_of
from srlab.physics.networks.adapters import Inputs, Logs, log_sum, occupied
from srlab.physics.networks.local_updates import LocalUpdates
from srlab.physics.pairs.determinants import log_determinant, log_pfaffian
from srlab.physics.pairs.mean_field import MeanField
from srlab.physics.pairs.moves import is_complex
from srlab.physics.pairs.pairing import ELECTRONS, NEEDS, SPINLESS, SPINS, Amplitudes, Pairing
from srlab.physics.pairs.ties import Tie, Ties
from srlab.physics.symmetries import Symmetry
from srlab.physics.system import System

Lines = Int[jax.Array, "2 side"]  # the places of the rows, and of the columns
_NOISE = 0.1  # of the start's typical amplitude; it sets the determinants and their images apart
_WEIGHTS = 0.3  # the spread of a hidden unit's first input
# A factor's parameters count in these units. Under one shift it would otherwise fit the noise first.
UNITS = {"hidden": 0.3, "jastrow": 0.1, "pairs": 1.0}
_WORST_GROWTH = 1e8  # of round-off in one update


class _Memory(NamedTuple):
    lines: Lines
    inverses: Float[jax.Array, "determinants images side side"]
    shares: Inexact[jax.Array, "determinants images"]  # of psi


class Pairs(nn.Module, LocalUpdates):
    """A sum of determinants of free pair amplitudes, each with a factor of its own, over the images of a group."""

    ties: Ties
    start: Callable[[], Float[np.ndarray, "places places"]]  # found only when it is first applied
    determinants: int = 1
    jastrow: bool = True
    hidden: int = 0
    symmetries: tuple[Symmetry, ...] = ()

    @nn.nowrap
    def projected(self, symmetries: Sequence[Symmetry]) -> Self:
        return self.clone(symmetries=tuple(symmetries))

    @property
    def pairing(self) -> Pairing:
        return self.ties.pairing

    @property
    def group(self) -> tuple[Symmetry, ...]:
        return self.symmetries or (Symmetry(tuple(range(self.pairing.width))),)

    @property
    def distinct(self) -> list[Symmetry]:
        """One image of those that a period makes equal."""
        return [self.group[i] for i in np.unique(self.ties.cosets(self.group))]

    @property
    def has_only_signs(self) -> bool:
        return np.isrealobj(self.pairing.characters(self.group))

    @property
    def cancels(self) -> bool:
        """Whether images that a period makes equal have different characters, so that their true sum is zero."""
        characters = self.pairing.characters(self.group)
        return not np.allclose(characters, characters[self.ties.cosets(self.group)])

    @property
    def n_terms(self) -> int:
        return self.determinants * len(self.distinct)

    @property
    def layout(self) -> dict[str, Tie]:
        """Of one determinant's parameters, in the order of their coordinates."""
        layout = {"hidden": self.ties.weights(self.hidden)} if self.hidden else {}
        return (
            layout | ({"jastrow": self.ties.couplings} if self.jastrow else {}) | {"pairs": self.ties.pairs}
        )

    @nn.nowrap
    def amplitudes(self, params: Mapping[str, Any]) -> Amplitudes:
        spread = {name: tie.spread(params[name]) for name, tie in self.layout.items()}
        pairs = spread["pairs"]
        nothing = pairs.__array_namespace__().zeros((self.determinants, self.pairing.width, 0), pairs.dtype)
        return Amplitudes(pairs, spread.get("jastrow", nothing), spread.get("hidden", nothing))

    def setup(self) -> None:
        spread = _WEIGHTS / UNITS["hidden"] / self.ties.on_entries.size**0.5
        first = {
            "hidden": nn.initializers.normal(spread),
            "jastrow": nn.initializers.zeros,
            "pairs": self._first_pairs,
        }
        self.own = {
            name: UNITS[name] * self.param(name, first[name], (self.determinants, tie.size), float)
            for name, tie in self.layout.items()
        }

    @nn.nowrap
    def _first_pairs(self, key: jax.Array, shape: tuple[int, ...], dtype: type) -> jax.Array:
        first = self.ties.pairs.fitted(self.start())
        return first + _NOISE * first.std() * jax.random.normal(key, shape, dtype)

    def __call__(self, inputs: Inputs) -> Logs:
        x = inputs.reshape(-1, inputs.shape[-1])
        logs = in_small_batches(jax.vmap(_Terms(self).logs), x)
        return log_sum(logs.reshape(len(x), -1)).reshape(inputs.shape[:-1])

    def remember(self, x: Inputs) -> tuple[Logs, _Memory]:
        return in_small_batches(jax.vmap(_Terms(self).remember), x)

    def move(
        self, memory: _Memory, x: Inputs, sites: jax.Array, values: jax.Array
    ) -> tuple[jax.Array, _Memory]:
        return jax.vmap(_Terms(self).move)(memory, x, sites, values)

    def ratios(self, memory: _Memory, x: Inputs, sites: jax.Array, values: jax.Array) -> jax.Array:
        return jax.vmap(_Terms(self).ratios)(memory, x, sites, values)


def unprojected(system: System, order: float, period: int | None = None, **sizes: Any) -> Pairs:
    pairing, lattice = Pairing.of(system.hilbert), geometry_of(system)
    if pairing is None:
        raise SettingError("model", f"pairs needs {NEEDS}, not {system.hilbert}")
    require(
        not is_complex(system.hamiltonian, pairing), "model", "pairs needs a Hamiltonian with real elements"
    )
    ties = Ties.periodic(pairing, lattice, period) if period and lattice else Ties.free(pairing)
    return Pairs(ties, MeanField(system.hamiltonian, ties, order), **sizes)


def repeated(params: Mapping[str, Any], copies: int, seed: int) -> dict[str, np.ndarray]:
    """Nearly the same state from so many copies of each determinant. The noise that sets them apart sums to zero."""
    tiled = {name: np.stack([leaf] * copies) for name, leaf in params.items()}
    noise = np.random.default_rng(seed).normal(size=tiled["pairs"].shape)
    tiled["pairs"] += _NOISE / 4 * tiled["pairs"].std() * (noise - noise.mean(axis=0))
    return {name: np.concatenate(leaf) for name, leaf in tiled.items()}


class _Terms:
    """Every image of every determinant, on one configuration."""

    def __init__(self, model: Pairs) -> None:
        self.pairing = model.pairing
        self.pairs, self.couplings, self.weights = self.pairing.images(
            model.amplitudes(jax.tree.map(jnp.asarray, model.own)), model.distinct
        )
        self.characters = self.pairing.characters(model.distinct)

    def logs(self, x: jax.Array) -> Inexact[jax.Array, "determinants images"]:
        matrices, signs = self._matrices(self._lines(x)), self._signs(x)
        logs = log_pfaffian(matrices) if self.pairing.kind == SPINLESS else log_determinant(matrices)
        logs += jax.nn.softplus(signs @ self.weights).sum(axis=-1)
        logs += signs @ self.couplings @ signs[: self.couplings.shape[-1]] / 2
        # Putting the spins' fermions in the order of their sites takes as many swaps as the up ones' indices add up to.
        swaps = (x > 0) @ np.arange(len(x)) % 2 * (self.pairing.kind == SPINS)
        return logs + 1j * (np.pi * swaps + np.angle(self.characters)).astype(signs.dtype)

    def remember(self, x: jax.Array) -> tuple[jax.Array, _Memory]:
        logs, lines = self.logs(x), self._lines(x)
        whole, inverses = log_sum(logs.ravel()), jnp.linalg.inv(self._matrices(lines))
        is_sound = abs(inverses).max() * abs(self.pairs).max() < _WORST_GROWTH
        return whole, _Memory(lines, jnp.where(is_sound, inverses, jnp.nan), jnp.exp(logs - whole))

    def ratios(self, memory: _Memory, x: jax.Array, sites: jax.Array, values: jax.Array) -> jax.Array:
        """Each is a cofactor of the matrix, bordered by the new row and column."""
        (rows, columns), inverse = memory.lines, memory.inverses
        (a, b), (row, column), factor = jax.vmap(self._change, (None, None, 0, 0), -1)(
            memory.lines, x, sites, values
        )
        left = self.pairs[..., columns] @ inverse
        found = left[..., row, a]
        if self.pairing.kind != SPINLESS:
            right, corners = inverse @ self.pairs[..., rows, :], self.pairs - left @ self.pairs[..., rows, :]
            found = corners[..., row, column] * inverse[..., b, a] + right[..., b, column] * found
        return (memory.shares[..., None] * found * factor).sum(axis=(0, 1))

    def move(
        self, memory: _Memory, x: jax.Array, sites: jax.Array, values: jax.Array
    ) -> tuple[jax.Array, _Memory]:
        """A new row and then a new column."""
        (a, b), (row, column), factor = self._change(memory.lines, x, sites, values)
        lines = memory.lines.at[0, a].set(row).at[1, b].set(column)
        first, inverse = _with_row(memory.inverses, a, self.pairs[:, :, row][..., memory.lines[1]])
        second, inverse = _with_row(inverse.mT, b, self.pairs[..., column][..., lines[0]])
        terms = memory.shares * factor * (first if self.pairing.kind == SPINLESS else first * second)
        return terms.sum(), _Memory(lines, inverse.mT, terms / terms.sum())

    def _change(
        self, lines: Lines, x: jax.Array, sites: jax.Array, values: jax.Array
    ) -> tuple[jax.Array, ...]:
        """The row and column that a move replaces, their new places, and each term's factor besides the determinant's.

        A hop replaces a line of the other species by itself.
        """
        kind, n, entries = self.pairing.kind, self.pairing.n_sites, np.arange(len(x))
        source, target = jnp.where(values[0] > 0, sites[::-1], sites).astype(lines.dtype)
        is_move = (
            (x[source] > 0) & (x[target] <= 0) & ((values > 0).sum() == 1) & (source // n == target // n)
        )
        old, new = jnp.full(2, source % n), jnp.full(2, target % n)
        if kind == SPINS:
            old, new = jnp.stack([source, target]), jnp.stack([target, source])
        elif kind == ELECTRONS:
            old, new = (jnp.where(np.arange(2) == source // n, each, lines[:, 0]) for each in (old, new))
        passed = (x > 0) & (entries > jnp.minimum(source, target)) & (entries < jnp.maximum(source, target))
        sign = -1 if kind == SPINS else 1 - 2 * (passed.sum() % 2)

        signs = self._signs(x)
        before, change = signs @ self.weights, 2 * (self.weights[:, :, target] - self.weights[:, :, source])
        gain = (jax.nn.softplus(before + change) - jax.nn.softplus(before)).sum(axis=-1)
        if self.couplings.size:
            fields = signs @ self.couplings
            gain += 2 * (fields[..., target] - fields[..., source]) - 4 * self.couplings[..., source, target]
        return (lines == old[:, None]).argmax(axis=1), new, jnp.where(is_move, sign * jnp.exp(gain), jnp.nan)

    def _signs(self, x: jax.Array) -> jax.Array:
        return jnp.where(x > 0, 1, -1).astype(self.pairs.dtype)

    def _lines(self, x: jax.Array) -> Lines:
        spare = jnp.ones(self.pairing.n_places - self.pairing.n_sites, bool)
        return occupied(
            jnp.stack([jnp.append(each, spare) for each in self.pairing.species(x)]), self.pairing.side
        )

    def _matrices(self, lines: Lines) -> Float[jax.Array, "determinants images side side"]:
        return self.pairs[..., lines[0][:, None], lines[1]]


def _with_row(inverse: jax.Array, index: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The determinant's factor and the new inverse, by Sherman and Morrison. NaN near a singular matrix."""
    left = (row[..., None] * inverse).sum(axis=-2)
    ratio = left[..., index]
    ratio = jnp.where(abs(ratio) + 1 / abs(ratio) < _WORST_GROWTH, ratio, jnp.nan)
    left = (left - (np.arange(row.shape[-1]) == index)) / ratio[..., None]
    return ratio, inverse - inverse[..., index][..., None] * left[..., None, :]
