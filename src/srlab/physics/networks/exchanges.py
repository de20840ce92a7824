"""psi(x') / psi(x) for x' that swap two spins of x, from a model that finds them all in one pass."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from srlab.physics.networks.adapters import Logs, Variables
from srlab.physics.networks.rvb import RVB
from srlab.physics.symmetries import Symmetry


@dataclass(frozen=True)
class Exchanges:
    """Of the model's projection on `symmetries`, none of which may have angles."""

    model: RVB
    symmetries: tuple[Symmetry, ...]

    def __call__(
        self, variables: Variables, x: Real[jax.Array, " sites"], swaps: Int[jax.Array, "swaps 2"]
    ) -> Inexact[jax.Array, " swaps"]:
        """A swap names an up site and then a down one. The ratios are NaN too close to a node of any image."""
        index = np.array([s.permutation for s in self.symmetries])
        flips = np.array([s.flips for s in self.symmetries])
        images = jnp.where(flips[:, None], -x[index], x[index])
        in_images = jnp.asarray(np.argsort(index))[:, swaps]
        in_images = jnp.where(flips[:, None, None], in_images[..., ::-1], in_images)
        logs, ratios = cast(
            tuple[Logs, Float[jax.Array, "images swaps"]],
            self.model.apply(variables, images, in_images, method=RVB.exchange_ratios),
        )
        weights = jnp.exp(logs - logs.real.max() + 1j * np.array([s.phase for s in self.symmetries]))
        return weights @ ratios / weights.sum()
