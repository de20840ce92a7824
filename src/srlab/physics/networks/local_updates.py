"""Amplitude ratios for moves of a few sites, from a model that finds them without a whole pass."""

from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from flax import nnx
from jaxtyping import Inexact, Int, PyTree, Real

from srlab.physics.networks.adapters import Variables

Spins = Real[jax.Array, "batch sites"]
Ratios = Inexact[jax.Array, "batch *moves"]
Sites = Int[jax.Array, "batch *moves n_changed"]
Values = Real[jax.Array, "batch *moves n_changed"]


class LocalUpdates:
    """A second base class for a Flax module that can update psi when a few sites change, as a determinant can.

    Metropolis moves, local energies and projections then use these methods in place of whole passes. That holds in
    `VMC`, also inside `netket.nn.blocks.SymmExpSum`, and for a config's factory. They are checked against the
    module's own log psi at the first step.

    A move names `n_changed` distinct sites and their new values, of which some may be the old ones. Return NaN for a
    move that you cannot do, or not accurately, and a whole pass is made instead.

    Attributes:
        n_changed: the most sites that a move may change, 2 by default.

    Example:
        import flax.linen as nn
        import jax.numpy as jnp


        class Product(nn.Module, srlab.LocalUpdates):
            def setup(self):
                self.fields = self.param("fields", nn.initializers.zeros, (hamiltonian.hilbert.size,), float)

            def __call__(self, x):
                return x @ self.fields

            def remember(self, x):
                return self(x), ()

            def move(self, memory, x, sites, values):
                old = jnp.take_along_axis(x, sites, axis=1)
                return jnp.exp(((values - old) * self.fields[sites]).sum(axis=1)), ()


        state = nk.vqs.MCState(vstate.sampler, Product(), n_samples=64)
        srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=state, diag_shift=1e-2).run(3)
    """

    n_changed = 2

    def remember(self, x: Spins) -> tuple[Inexact[jax.Array, " batch"], PyTree]:
        """log psi, shape (batch,), and the memory: any pytree of arrays whose first axis is the batch.

        Args:
            x: configurations, shape (batch, sites).
        """
        raise NotImplementedError

    def move(self, memory: PyTree, x: Spins, sites: Sites, values: Values) -> tuple[Ratios, PyTree]:
        """psi(x') / psi(x), shape (batch,), and the memory of x'.

        Args:
            memory: that of x.
            x: shape (batch, sites).
            sites: shape (batch, n_changed).
            values: what x' has on those sites, in the same shape.
        """
        raise NotImplementedError

    def ratios(self, memory: PyTree, x: Spins, sites: Sites, values: Values) -> Ratios:
        """psi(x') / psi(x) for many moves from each x, shape (batch, moves). By default it calls `move` for each.

        Args:
            memory: that of x.
            x: shape (batch, sites).
            sites: shape (batch, moves, n_changed).
            values: in the same shape.
        """
        return jax.vmap(lambda *move: self.move(memory, x, *move)[0], in_axes=1, out_axes=1)(sites, values)


def updater_of(model: Any) -> "Updater | None":
    if isinstance(model, LocalUpdates):
        return _Own(nnx.graphdef(model) if isinstance(model, nnx.Module) else model, model.n_changed)
    if type(model) is not nk.nn.blocks.SymmExpSum or not isinstance(model.module, LocalUpdates):
        return None
    group = model.symm_group
    characters = np.ones(len(group)) if model.characters is None else np.asarray(model.characters)
    if model.character_id is not None:
        characters = group.character_table()[model.character_id]
    images = np.asarray(group @ np.arange(group.degree))
    inner = _Own(model, model.module.n_changed, is_wrapped=True)
    return ProjectedUpdater(
        inner,
        tuple(map(tuple, images.tolist())),
        (False,) * len(group),
        tuple((characters / len(group)).tolist()),
    )


def changes(
    x: Real[jax.Array, "*batch sites"], moved: Real[jax.Array, "*batch sites"], n: int
) -> tuple[Sites, Values, jax.Array]:
    """n distinct sites, with those that differ first; their new values; and how many differ in all."""
    differs = moved != x
    rank, found = differs.astype(jnp.int8), []
    for _ in range(n):
        found.append(rank.argmax(axis=-1))
        rank = jnp.where(jnp.arange(x.shape[-1]) == found[-1][..., None], -1, rank)
    sites = jnp.stack(found, axis=-1)
    return sites, jnp.take_along_axis(moved, sites, axis=-1), differs.sum(axis=-1)


@dataclass(frozen=True)
class _Own:
    model: PyTree  # a linen module, or the graph of an nnx one
    n_changed: int
    is_wrapped: bool = False  # in NetKet's sum over a group

    def _call(self, name: str, variables: Variables, *arguments: PyTree) -> PyTree:
        if isinstance(self.model, nnx.GraphDef):
            module = nnx.merge(self.model, variables["params"], variables["model_state"])
            return getattr(module, name)(*arguments)

        def method(module: PyTree) -> PyTree:
            return getattr(module.module if self.is_wrapped else module, name)(*arguments)

        return self.model.apply(variables, method=method)

    remember = partialmethod(_call, "remember")
    move = partialmethod(_call, "move")
    ratios = partialmethod(_call, "ratios")


@dataclass(frozen=True)
class ProjectedUpdater:
    """Of the sum over images of weight * phi(image). Its memory is each image's share of psi, and phi's memories."""

    base: "Updater"
    permutations: tuple[tuple[int, ...], ...]
    flips: tuple[bool, ...]
    weights: tuple[complex, ...]

    @property
    def n_changed(self) -> int:
        return self.base.n_changed

    def remember(self, variables: Variables, x: Spins) -> tuple[jax.Array, PyTree]:
        logs, memory = self._by_sample(self.base.remember(variables, self._images(x)))
        top = logs.real.max(axis=1)
        weights = np.real_if_close(self.weights)
        weights = weights if np.isrealobj(weights) and weights.min() >= 0 else weights.astype(complex)
        terms = weights * jnp.exp(logs - top[:, None])
        total = terms.sum(axis=1)
        return top + jnp.log(total), (terms / total[:, None], memory)

    def move(
        self, variables: Variables, memory: PyTree, x: Spins, sites: Sites, values: Values
    ) -> tuple[Ratios, PyTree]:
        ratios, moved = self._by_sample(
            self.base.move(variables, *self._in_images(memory[1], x, sites, values))
        )
        terms = memory[0] * ratios
        total = terms.sum(axis=1)
        return total, (terms / total[:, None], moved)

    def ratios(self, variables: Variables, memory: PyTree, x: Spins, sites: Sites, values: Values) -> Ratios:
        ratios = self._by_sample(self.base.ratios(variables, *self._in_images(memory[1], x, sites, values)))
        return jnp.einsum("bi,bim->bm", memory[0], ratios)

    def _images(self, x: Spins) -> Spins:
        images = x[:, np.array(self.permutations)]
        return jax.lax.collapse(jnp.where(np.array(self.flips)[:, None], -images, images), 0, 2)

    def _in_images(self, memory: PyTree, x: Spins, sites: Sites, values: Values) -> tuple[PyTree, ...]:
        places = jnp.asarray(np.argsort(self.permutations))[:, sites].swapaxes(0, 1)
        flips = np.reshape(self.flips, (-1, *[1] * (values.ndim - 1)))
        values = jnp.where(flips, -values[:, None], values[:, None])
        memory, places, values = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), (memory, places, values))
        return memory, self._images(x), places, values

    def _by_sample(self, tree: PyTree) -> PyTree:
        n = len(self.flips)
        return jax.tree.map(lambda a: a.reshape(len(a) // n, n, *a.shape[1:]), tree)


# The methods of `LocalUpdates`, as functions of the variables. Equal ones share compiled code.
Updater = _Own | ProjectedUpdater
