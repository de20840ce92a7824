"""Fitting a network to a given state by exact infidelity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Real
from scipy.optimize import OptimizeResult, minimize

from srlab.compute.devices import map_chunks, to_host
from srlab.sampling.wavefunction import Wavefunction, unflatten


def fit_state(
    psi: Wavefunction,
    states: Real[np.ndarray, "states sites"],
    target: Inexact[np.ndarray, "states"],
    goal: float,
    iterations: int,
    on_iteration: Callable[[], object] = lambda: None,
) -> Wavefunction:
    """L-BFGS on -log F against the normalised `target`, until F reaches `goal` or `iterations` run out."""
    assert psi.enumeration is not None
    overlaps, sizes = _by_orbit(psi, states, target)

    def objective(coordinates: Float[np.ndarray, "P"]) -> tuple[float, Float[np.ndarray, "P"]]:
        value, gradient = _loss_and_gradient(coordinates, psi, overlaps, sizes)
        return float(value), to_host(gradient).astype(float)

    def watch(intermediate_result: OptimizeResult) -> None:
        on_iteration()
        if intermediate_result.fun < -np.log(goal) - 1e-4:  # a margin for single precision
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 0, "gtol": 0}
    return psi.at(
        minimize(objective, psi.coordinates, jac=True, method="L-BFGS-B", callback=watch, options=options).x
    )


def log_fidelity_gradient(
    psi: Wavefunction, states: Real[np.ndarray, "states sites"], target: Inexact[np.ndarray, "states"]
) -> Float[np.ndarray, "P"]:
    """Of log F against the normalised `target`, summed over all states."""
    _, gradient = _loss_and_gradient(psi.coordinates, psi, *_by_orbit(psi, states, target))
    return -to_host(gradient).astype(float)


def fidelity_ceiling(
    psi: Wavefunction, states: Real[np.ndarray, "states sites"], target: Inexact[np.ndarray, "states"]
) -> float:
    """The best that any network with these invariances could do: the target's weight in their sector."""
    overlaps, sizes = _by_orbit(psi, states, target)
    return float((np.abs(overlaps) ** 2 / sizes).sum())


def _by_orbit(
    psi: Wavefunction, states: Real[np.ndarray, "states sites"], target: Inexact[np.ndarray, "states"]
) -> tuple[Complex[np.ndarray, "orbits"], Int[np.ndarray, "orbits"]]:
    assert psi.enumeration is not None
    orbits = to_host(psi.enumeration.orbit(states))
    return np.bincount(orbits, target.real) + 1j * np.bincount(orbits, target.imag), np.bincount(orbits)


@jax.jit
@jax.value_and_grad
def _loss_and_gradient(
    coordinates: jax.Array, psi: Wavefunction, overlaps: jax.Array, sizes: jax.Array
) -> jax.Array:
    assert psi.enumeration is not None
    moved = psi.with_variables({**psi.variables, "params": unflatten(psi.variables["params"], coordinates)})
    forward = jax.checkpoint(Wavefunction.forward)  # recomputing a chunk is faster than storing them all
    logs = map_chunks(forward, moved, psi.enumeration.representatives, psi.chunk).astype(complex)
    amplitudes = jnp.exp(logs - jax.lax.stop_gradient(logs.real.max()))
    norm = sizes @ (amplitudes * amplitudes.conj()).real
    return jnp.log(norm) - 2 * jnp.log(jnp.abs(jnp.vdot(overlaps, amplitudes)))
