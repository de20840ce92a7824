"""Chains that also propose to translate, transpose or invert a whole configuration.

Local moves hardly ever lead from one ordered pattern to its image. An energy is about the same in each, but an order
parameter is not, so its mean needs the weight that psi really gives them.
"""

import netket as nk
import numpy as np
from jaxtyping import Int, Real

from srlab.physics.geometry import geometry_of
from srlab.physics.operators import inside
from srlab.physics.system import System
from srlab.sampling.chains import Chains, Layout, Positions
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes


class JumpingChains(Chains):
    """After each sweep, one element of the group, drawn evenly. It need be no symmetry of psi or of H."""

    has_energies = False

    def __init__(self, system: System, layout: Layout, seed: int, start: Positions | None = None) -> None:
        super().__init__(system, layout, seed, start)
        self._permutations, self._signs = _group(system)

    def _advance(
        self, psi: Wavefunction, positions: Positions, seed: int, sweeps: Int[np.ndarray, " length"]
    ) -> tuple[Real[np.ndarray, "chains length sites"], float]:
        rng, samples, acceptances = np.random.default_rng(seed), [], []
        for count in sweeps:
            for _ in range(count):
                swept, acceptance = super()._advance(
                    psi, positions, int(rng.integers(2**62)), np.ones(1, int)
                )
                positions = self._jump(psi, swept[:, 0], rng)
                acceptances.append(acceptance)
            samples.append(positions)
        return np.stack(samples, axis=1), float(np.mean(acceptances))

    def _jump(self, psi: Wavefunction, x: Positions, rng: np.random.Generator) -> Positions:
        chosen = rng.integers(len(self._signs), size=len(x))
        images = np.take_along_axis(x, self._permutations[chosen], axis=1) * self._signs[chosen, None].astype(
            x.dtype
        )
        images = np.where(np.asarray(inside(self.system.hilbert, images))[:, None], images, x)
        before, after = (log_amplitudes(psi, each).real.astype(float) for each in (x, images))
        with np.errstate(invalid="ignore"):  # from one node to another
            is_accepted = 2 * (after - before) > -rng.standard_exponential(len(x))
        return np.where(is_accepted[:, None], images, x)


def _group(system: System) -> tuple[Int[np.ndarray, "elements width"], Int[np.ndarray, " elements"]]:
    hilbert, n, lattice = system.hilbert, system.n_sites, geometry_of(system)
    on_sites = [np.arange(n)]
    if lattice and isinstance(hilbert, nk.hilbert.HomogeneousHilbert):
        on_sites = [lattice.shifted(np.array(by)) for by in np.ndindex(lattice.shape)]
        if (transposed := lattice.transposed()) is not None:
            on_sites += [each[transposed] for each in on_sites]
    permutations = np.array([system.on_orbitals(each) for each in on_sites])
    signs = np.ones(len(permutations), int)
    if isinstance(hilbert, nk.hilbert.Spin):
        return np.r_[permutations, permutations], np.r_[signs, -signs]
    if hilbert.size == 2 * n:
        return np.r_[permutations, np.roll(permutations, n, axis=1)], np.r_[signs, signs]
    return permutations, signs
