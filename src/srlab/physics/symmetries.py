"""A system's symmetries, as they act on its configurations."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import netket as nk
import numpy as np
from jaxtyping import Int

from srlab.physics.lattice import symmetry_group
from srlab.physics.system import System

Filled = TypeVar("Filled", np.ndarray, jax.Array)


class Symmetry(NamedTuple):
    """A symmetric state has psi(x) = exp(i (phase + sum of `angles` over up spins)) psi(image of x).

    For fermions, the sign of reordering the occupied orbitals comes on top.
    """

    permutation: tuple[int, ...]  # the image is x[permutation]
    flips: bool = False  # and then its negative
    phase: float = 0.0
    angles: tuple[float, ...] = ()

    @property
    def only_permutes(self) -> bool:
        return not (self.flips or self.phase or self.angles)

    def turned(self, angle: float) -> "Symmetry":
        return self._replace(phase=float(_reduced(np.array(self.phase + angle)))) if angle else self


def phases(group: Sequence[Symmetry], filled: Filled, of_fermions: bool) -> Filled:
    """Each symmetry's, along a last axis, for configurations whose up spins or occupied orbitals are 1."""
    sites = filled.shape[-1]
    angles = np.array([s.angles or [0.0] * sites for s in group], filled.dtype)
    found = filled @ angles.T + np.array([s.phase for s in group], filled.dtype)
    if not of_fermions:
        return found
    places = np.argsort([s.permutation for s in group])
    crosses = np.triu(places[:, :, None] > places[:, None, :]).astype(filled.dtype)
    return found + np.pi * (
        filled.__array_namespace__().einsum("...i,sij,...j->...s", filled, crosses, filled) % 2
    )


def symmetries(system: System, name: str, spin_inversion: bool) -> list[Symmetry]:
    """The group of a ramp's phase, with the phases of a fully symmetric singlet. The identity is first."""
    on_sites, phase = _on_sites(system, name), 0.0 if system.inversion_sign == 1 else np.pi
    inversions = [False, True] if spin_inversion else [False]
    if system.has_fermions:
        n = system.hilbert.n_orbitals
        return [
            Symmetry(tuple(np.concatenate([p + n, p] if swaps else [p, p + n]).tolist()), phase=phase * swaps)
            for swaps in inversions
            for p in on_sites
        ]
    found = [Symmetry(tuple(p.tolist()), flips, phase * flips) for flips in inversions for p in on_sites]
    return found if system.angles is None else [_under_sign_rule(s, system.angles) for s in found]


def _on_sites(system: System, name: str) -> Int[np.ndarray, "elements sites"]:
    if name == "identity":
        return np.arange(system.n_sites)[None]
    assert system.shape is not None
    if system.graph is None and name != "space_group":
        return symmetry_group(system.shape, name)
    graph = system.graph or nk.graph.Grid(system.shape, pbc=True)
    group = graph.space_group() if name == "space_group" else graph.translation_group()
    return np.unique(np.asarray(group), axis=0)  # on a short side, some elements coincide


def _under_sign_rule(symmetry: Symmetry, angles: np.ndarray) -> Symmetry:
    """Adds the sign rule's phase at the image, less that at x. Half of the spins are up."""
    moved = angles[np.argsort(symmetry.permutation)]
    change = (-moved if symmetry.flips else moved) - angles
    phase = symmetry.phase + symmetry.flips * angles.sum() + change[0] * len(angles) / 2
    rest = _reduced(change - change[0])
    return symmetry._replace(phase=float(_reduced(phase)), angles=tuple(rest.tolist()) if rest.any() else ())


def _reduced(angles: np.ndarray) -> np.ndarray:
    """Within a half turn of zero, and exactly zero for whole turns."""
    reduced = np.angle(np.exp(1j * angles))
    return np.where(abs(reduced) < 1e-9, 0.0, reduced)
