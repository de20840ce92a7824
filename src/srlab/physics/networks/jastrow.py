"""A two-body Jastrow factor on a periodic square lattice."""

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Float, Real


class Jastrow(nn.Module):
    """A weight on the mean of s_i s_j for each distance, up to the square's rotations and mirrors. It starts at zero."""

    side: int

    @nn.compact
    def __call__(self, spins: Real[jax.Array, "batch sites"]) -> Float[jax.Array, " batch"]:
        places = np.indices((self.side, self.side)).reshape(2, -1).T
        distances = np.sort(np.minimum(places, self.side - places), axis=1)
        members = (distances[:, None] == np.unique(distances, axis=0)[1:]).all(axis=-1)
        weights = self.param("weights", nn.initializers.zeros, members.shape[1:], float)
        # Through the structure factor, a derivative needs no matrix of sites by sites for each sample.
        angles = 2 * np.pi / self.side * places @ places.T
        hartley = ((np.cos(angles) + np.sin(angles)) / self.side).astype(weights.dtype)
        to_means = (np.cos(angles) @ members / members.sum(axis=0) / len(places)).astype(weights.dtype)
        return 4 * self.side * ((spins.astype(weights.dtype) @ hartley) ** 2 @ to_means) @ weights
