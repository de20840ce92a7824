"""What a move of the parameters really does to log psi."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from srlab.compute.cores import bound
from srlab.compute.devices import to_host
from srlab.regression.centring import channels
from srlab.sampling.wavefunction import Wavefunction, flatten, log_psi


def log_change(
    psi: Wavefunction, move: Float[np.ndarray, "P"], inputs: Real[np.ndarray, "samples width"]
) -> tuple[Float[np.ndarray, "samples channels"], float]:
    """The change on each sample, up to a constant, and the size that round-off alone could give it."""
    before, after = to_host(bound(_before_and_after, psi.cores, psi.bare())(move, inputs))
    change = after - before
    if psi.is_complex:  # a phase is known only up to 2 pi
        turn = np.exp(1j * change.imag)
        change = change.real + 1j * np.angle(turn * turn.mean().conj())
    return channels(change, psi.is_complex), float(10 * psi.eps * (1 + np.abs(before).mean()))


@jax.jit
def _before_and_after(
    psi: Wavefunction, move: Float[Array, "P"], x: Real[Array, "samples width"]
) -> Inexact[Array, "2 samples"]:
    moved = psi.at(flatten(psi.variables["params"]) + move)
    return jnp.stack([log_psi(psi, x), log_psi(moved, x)])
