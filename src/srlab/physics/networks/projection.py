"""Projection of a wave function on one sector of a group of symmetries."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from srlab.compute.precision import true_float32
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Variables, log_sum
from srlab.physics.networks.local_updates import ProjectedUpdater, Updater
from srlab.physics.symmetries import Symmetry, phases


@dataclass(frozen=True)
class Projected:
    """psi(x) = sum over `symmetries` of phi(image of x), each with its phase. It has the variables of phi."""

    base: Apply
    symmetries: tuple[Symmetry, ...]
    of_fermions: bool = False

    @true_float32()
    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        sites, width = len(self.symmetries[0].permutation), x.shape[-1]
        field = range(sites, width)  # it stays put
        index = np.array([[*s.permutation, *field] for s in self.symmetries])
        images = x[..., index]
        if any(s.flips for s in self.symmetries):
            flipped = np.outer([s.flips for s in self.symmetries], np.arange(width) < sites)
            images = jnp.where(flipped, -images, images)
        logs = self.base(variables, images.reshape(-1, width)).reshape(images.shape[:-1])
        if self.of_fermions or any(s.phase or s.angles for s in self.symmetries):
            filled = (x[..., :sites] > 0).astype(logs.real.dtype)
            logs = logs + 1j * phases(self.symmetries, filled, self.of_fermions)
        return log_sum(logs)

    def updater(self, base: Updater) -> Updater | None:
        """None where an image's phase depends on the configuration."""
        if self.of_fermions or any(s.angles for s in self.symmetries):
            return None
        columns = [(s.permutation, s.flips, complex(np.exp(1j * s.phase))) for s in self.symmetries]
        return ProjectedUpdater(base, *zip(*columns, strict=True))


def n_passes(apply: Apply) -> int:
    """Through the network, for one configuration."""
    if isinstance(apply, Projected):
        return len(apply.symmetries) * n_passes(apply.base)
    return getattr(getattr(apply, "module", None), "n_terms", 1)


def coset_representatives(
    group: Sequence[Symmetry], invariances: Int[np.ndarray, "own sites"] | None
) -> tuple[Symmetry, ...]:
    """The elements of `group` that still need a forward pass, given what the network ignores already."""
    seen: set[Symmetry] = set()
    chosen = []
    for element in group:
        if _rounded(element) not in seen:
            chosen.append(element)
            alike = [] if invariances is None else np.array(element.permutation)[invariances].tolist()
            seen.update(
                _rounded(element._replace(permutation=tuple(p))) for p in [element.permutation, *alike]
            )
    return tuple(chosen)


def _rounded(symmetry: Symmetry) -> Symmetry:
    """Equal for phases that differ by round-off or by whole turns."""
    phase, *angles = (np.round(np.degrees([symmetry.phase, *symmetry.angles]), 6) % 360).tolist()
    return symmetry._replace(phase=phase, angles=tuple(angles))
