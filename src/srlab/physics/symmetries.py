"""A system's symmetries, as they act on its configurations."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import netket as nk
import numpy as np
from jaxtyping import Int

from srlab.errors import SettingError, require
from srlab.physics.lattice import symmetry_group
from srlab.physics.operators import between, elements_of, holds, some_states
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
        lifted = [system.on_orbitals(p) for p in on_sites]
        return [
            Symmetry(tuple(np.roll(p, system.n_sites * swaps).tolist()), phase=phase * swaps)
            for swaps in inversions
            for p in lifted
        ]
    found = [Symmetry(tuple(p.tolist()), flips, phase * flips) for flips in inversions for p in on_sites]
    return (
        found if system.angles is None else [_under_sign_rule(s, system.angles, system.n_up) for s in found]
    )


@lru_cache(maxsize=16)
def _on_sites(system: System, name: str) -> Int[np.ndarray, "elements sites"]:
    if name == "identity":
        return np.arange(system.n_sites)[None]
    if system.shape is None:
        return np.unique(np.asarray(own_group(system)), axis=0)
    if system.graph is None and name != "space_group":
        return symmetry_group(system.shape, name)
    graph = system.graph or nk.graph.Grid(system.shape, pbc=True)
    group = graph.translation_group() if name == "translations" else own_group(system)
    found = np.unique(np.asarray(group), axis=0)  # on a short side, some elements coincide
    if system.group is None:
        return found
    allowed = set(map(tuple, np.asarray(system.group).tolist()))
    return found[[tuple(element) in allowed for element in found.tolist()]]


def own_group(system: System) -> nk.utils.group.PermutationGroup:
    """A factory's group, or else the lattice's space group."""
    if system.group is not None:
        return system.group
    cause = (
        "a factory's symmetries are not known; let it return the operator and its graph or group, as a pair"
    )
    require(system.shape is not None, "train.ramp", cause)
    graph = system.graph or nk.graph.Grid(system.shape, pbc=True)
    try:
        return graph.space_group()
    except TypeError:
        raise SettingError("train.ramp", "the lattice has no point group; project on translations") from None


def is_symmetry(system: System, symmetry: Symmetry) -> bool:
    """Whether it keeps the space and the Hamiltonian's elements, in some of their rows."""

    def image(x: np.ndarray) -> np.ndarray:
        return x[:, symmetry.permutation] * x.dtype.type(-1 if symmetry.flips else 1)

    def phase(x: np.ndarray) -> np.ndarray:
        return phases([symmetry], (x > 0).astype(float), system.has_fermions)[:, 0]

    hilbert, operator = system.hilbert, system.hamiltonian
    states = some_states(hilbert, 32)
    if not holds(hilbert, image(states)):
        return False
    rows, columns, _ = elements_of(operator, states)
    turned = np.exp(1j * (phase(rows) - phase(columns))) * between(operator, image(rows), image(columns))
    return np.allclose(turned, between(operator, rows, columns), rtol=1e-6, atol=1e-9)


def _under_sign_rule(symmetry: Symmetry, angles: np.ndarray, n_up: int) -> Symmetry:
    """Adds the sign rule's phase at the image, less that at x."""
    moved = angles[np.argsort(symmetry.permutation)]
    change = (-moved if symmetry.flips else moved) - angles
    phase = symmetry.phase + symmetry.flips * angles.sum() + change[0] * n_up
    rest = _reduced(change - change[0])
    return symmetry._replace(phase=float(_reduced(phase)), angles=tuple(rest.tolist()) if rest.any() else ())


def _reduced(angles: np.ndarray) -> np.ndarray:
    """Within a half turn of zero, and exactly zero for whole turns."""
    reduced = np.angle(np.exp(1j * angles))
    return np.where(abs(reduced) < 1e-9, 0.0, reduced)
