"""Chains that propose a whole walk under a `Guide` for each pass through the network.

The method is known as self-learning Monte Carlo. The network accepts or rejects each walk, so any
guide leaves the chains' density stationary, and a poor one only slows the chains.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Int, Real

from srlab.compute.cores import bound
from srlab.compute.devices import to_host
from srlab.compute.hardware import n_devices
from srlab.errors import require
from srlab.physics.symmetries import symmetries
from srlab.physics.system import System
from srlab.sampling.chains import Chains, Positions
from srlab.sampling.guide import Guide, PerChain, Signs, Weights
from srlab.sampling.moves import Moves, is_crossed_by_exchanges, metropolis
from srlab.sampling.wavefunction import Wavefunction, log_psi

_LEARNING_RATE = 0.3


@lru_cache(maxsize=64)
def guide_for(system: System, moves: Moves, has_translations: bool) -> Guide:
    hilbert = system.hilbert
    cause = f"needs two states on each site, unlike {hilbert}"
    require(set(hilbert.shape) == {2}, "sampling.guided_passes", cause)
    cause = f"only flips and exchanges sites, which does not suit the constraint of {hilbert}"
    require(not hilbert.constrained or is_crossed_by_exchanges(hilbert), "sampling.guided_passes", cause)
    group = symmetries(system, "translations" if has_translations else "identity", False)
    flips = np.arange(hilbert.size).repeat(2).reshape(-1, 2)
    pairs = getattr(metropolis(system, n_devices(), moves).rule, "clusters", flips)
    return Guide.under(np.array([each.permutation for each in group]), np.array(pairs, int))


class GuidedChains(Chains):
    """A sweep is `passes` walks."""

    def __init__(self, plain: Chains, guide: Guide, passes: int, weights: Weights | None) -> None:
        super().__init__(plain.system, plain.layout, plain.seed, plain.start)
        self._guide, self._passes, self.weights = guide, passes, weights

    def _advance(
        self, psi: Wavefunction, positions: Positions, seed: int, sweeps: Int[np.ndarray, " length"]
    ) -> tuple[Real[np.ndarray, "chains length sites"], float]:
        up, down = np.asarray(self.system.hilbert.local_states, positions.dtype)
        logs_of: Callable[..., Any] = psi.on_kernel().logs if psi.kernel else bound(log_psi, psi.cores, psi)

        def log_density(signs: Signs) -> PerChain:
            return self.layout.power * to_host(logs_of(np.where(signs > 0, up, down))).real.astype(float)

        signs, rng = np.where(positions == up, 1, -1).astype(np.int8), np.random.default_rng(seed)
        logs, samples, acceptances = log_density(signs), [], []
        for count in sweeps:
            for _ in range(count):
                signs, logs, acceptance = self._sweep(log_density, signs, logs, rng)
                acceptances.append(acceptance)
            samples.append(np.where(signs > 0, up, down))
        return np.stack(samples, axis=1), float(np.mean(acceptances))

    def _sweep(
        self, log_density: Callable[[Signs], PerChain], signs: Signs, logs: PerChain, rng: np.random.Generator
    ) -> tuple[Signs, PerChain, float]:
        guide, accepted = self._guide, 0.0
        weights = guide.correction(guide.flat, signs, logs) if self.weights is None else self.weights
        for index in range(self._passes):
            ends, guides_change = guide.walk(weights, signs, rng)
            end_logs = log_density(ends)
            if index == 0:  # the oldest data, as a fit to where a chain stands would bias its next walk
                seen = np.concatenate([signs, ends]), np.concatenate([logs, end_logs])
                self.weights = weights + _LEARNING_RATE * guide.correction(weights, *seen)
            with np.errstate(invalid="ignore"):  # from one node to another
                moves = end_logs - logs - guides_change > -rng.standard_exponential(len(signs))
            accepted += (moves & (ends != signs).any(axis=1)).mean()
            signs, logs = np.where(moves[:, None], ends, signs), np.where(moves, end_logs, logs)
        return signs, logs, accepted / self._passes
