"""Local estimators of observables: their mean over |psi|^2 is the expectation value. Spins are in spin-1/2 units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import netket as nk
import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from srlab.physics.geometry import Geometry, geometry_of
from srlab.physics.operators import inside
from srlab.physics.system import System

Rows = Real[np.ndarray, "n width"]
Moved = Real[np.ndarray, "n m width"]
Elements = Inexact[np.ndarray, "n m"]
Sites = Int[np.ndarray, " m"]
Terms = Callable[[Rows, Moved, Elements], Elements]  # each element, times psi(moved) / psi(row)
Values = dict[str, Float[np.ndarray, " n"]]  # by label


@dataclass(frozen=True)
class Probe:
    """Configurations of a state, and its ratios of amplitudes around them."""

    system: System
    geometry: Geometry | None
    x: Rows
    terms: Terms

    @property
    def lattice(self) -> Geometry:
        assert self.geometry is not None
        return self.geometry

    @property
    def site_labels(self) -> list[str]:
        return self.geometry.site_labels if self.geometry else list(map(str, range(self.system.n_sites)))

    @cached_property
    def by_spin(self) -> Int[np.ndarray, "n spins sites"]:
        """Fermions' occupations, down before up."""
        return self.x.reshape(len(self.x), -1, self.system.n_sites).astype(int)

    @cached_property
    def sz(self) -> Float[np.ndarray, "n sites"]:
        return (self.by_spin[:, 1] - self.by_spin[:, 0] if self.system.has_fermions else self.x) / 2

    def couplings(self, first: Sites, second: Sites) -> Float[np.ndarray, "n m"]:
        """S_i . S_j, for each i of `first` and j of `second`."""
        zz, n = self.sz[:, first] * self.sz[:, second], self.system.n_sites
        moved, elements = self._swapped(first, second), 0.5 * (zz < 0)
        if self.system.has_fermions:  # each spin hops once, in opposite directions
            moved[..., n:] = self._swapped(first + n, second + n)[..., n:]
            elements *= -self._hop_signs(first, second) * self._hop_signs(first + n, second + n)
        return np.where(first == second, 3 * zz, zz + self.terms(self.x, moved, elements).real)

    def hops(self, to: Sites, away: Sites) -> Elements:
        """c+_to c_away, between different orbitals."""
        is_allowed = (self.x[:, to] == 1) & (self.x[:, away] == 0)
        return self.terms(self.x, self._swapped(to, away), is_allowed * self._hop_signs(to, away))

    def _swapped(self, first: Sites, second: Sites) -> Moved:
        moved, pairs = np.repeat(self.x[:, None], len(first), axis=1), np.arange(len(first))
        moved[:, pairs, first], moved[:, pairs, second] = self.x[:, second], self.x[:, first]
        return moved

    def _hop_signs(self, first: Sites, second: Sites) -> Float[np.ndarray, "n m"]:
        """From the fermions in the orbitals between."""
        counts, low, high = (
            self.x.astype(int).cumsum(axis=1),
            np.minimum(first, second),
            np.maximum(first, second),
        )
        return (-1.0) ** (counts[:, high] - self.x[:, high] - counts[:, low])


def spin_correlations(probe: Probe) -> Values:
    sites = np.arange(probe.system.n_sites)
    return dict(zip(probe.site_labels, probe.couplings(0 * sites, sites).T, strict=True))


def structure_factor(probe: Probe) -> Values:
    return {q: abs(probe.sz @ wave) ** 2 / len(wave) for q, wave in probe.lattice.waves().items()}


def total_spin(probe: Probe) -> Values:
    """S^2 = S (S + 1). The pairs at each distance in the sites' order are taken once, and count in both directions."""
    n = probe.system.n_sites
    sites, total = np.arange(n), 3 * (probe.sz**2).sum(axis=1)
    for distance in range(1, n // 2 + 1):
        total += (1 if 2 * distance == n else 2) * probe.couplings(sites, (sites + distance) % n).sum(axis=1)
    return {"": total}


def magnetisation(probe: Probe) -> Values:
    """For each site. Symmetry can make a mean vanish in an ordered state, and then the square shows the order."""
    means, lattice = {"z": probe.sz.mean(axis=1)}, probe.geometry
    if lattice and not lattice.has_basis and np.array_equal(lattice.basis, np.eye(len(lattice.shape))):
        means["staggered"] = (probe.sz * (-1.0) ** lattice.cells.sum(axis=1)).mean(axis=1)
    values = {
        label: value for name, m in means.items() for label, value in ((name, m), (f"{name}_squared", m**2))
    }
    if not (probe.system.has_fermions or probe.system.hilbert.constrained):
        flipped = probe.x[:, None] * (1 - 2 * np.eye(probe.x.shape[1], dtype=probe.x.dtype))
        values["x"] = probe.terms(probe.x, flipped, np.full(probe.x.shape, 0.5)).real.mean(axis=1)
    return values


def dimer_order(probe: Probe) -> Values:
    """D^2, where D is the mean of Sz Sz over the bonds along an axis, with alternating signs."""
    lattice, values = probe.lattice, {}
    for axis, step in enumerate(np.eye(len(lattice.shape), dtype=int)):
        places = lattice.cells[:, axis]
        has_bond = (places < lattice.shape[axis] - 1) | probe.system.periodic
        signed = (-1.0) ** places * probe.sz * probe.sz[:, lattice.shifted(step)]
        values["xyz"[axis]] = signed[:, has_bond].mean(axis=1) ** 2
    return values


def regions(system: System) -> dict[str, np.ndarray]:
    """By their number of sites: the first one, two, ... up to half of the slices across the first axis."""
    n, lattice = system.n_sites, geometry_of(system)
    slices = lattice.cells[:, 0] if lattice else 1 * (np.arange(n) >= n // 2)
    masks = [slices <= last for last in range((slices.max() + 1) // 2)]
    return {str(mask.sum()): np.tile(mask, system.hilbert.size // n) for mask in masks}


def region_sign(
    system: System, x: Real[np.ndarray, "*n width"], region: np.ndarray
) -> Float[np.ndarray, "*n"]:
    """Of moving the region's fermions before all others."""
    if not system.has_fermions:
        return np.ones(x.shape[:-1])
    return (-1.0) ** (x * region * (x.astype(int) * ~region).cumsum(axis=-1)).sum(axis=-1)


def purity(probe: Probe) -> Values:
    """Tr rho^2, by swapping the region between rows 0 and 1, 2 and 3, ..., which must be independent."""
    system, x, masks = probe.system, probe.x, regions(probe.system)
    stacked, partners = np.array(list(masks.values())), x[np.arange(len(x)) ^ 1]
    moved = np.where(stacked, partners[:, None], x[:, None])
    signs = [region_sign(system, x, m) * region_sign(system, moved[:, i], m) for i, m in enumerate(stacked)]
    ratios = probe.terms(x, moved, np.transpose(signs) * _inside(system, moved))
    return dict(zip(masks, (ratios[0::2] * ratios[1::2]).real.T, strict=True))


def density(probe: Probe) -> Values:
    return dict(zip(probe.site_labels, probe.by_spin.sum(axis=1).T.astype(float), strict=True))


def double_occupancy(probe: Probe) -> Values:
    return {"": probe.by_spin.prod(axis=1).mean(axis=1)}


def momentum_distribution(probe: Probe) -> Values:
    """Summed over spin."""
    n, waves = probe.system.n_sites, probe.lattice.waves()
    sites, phases = np.arange(n), np.array(list(waves.values()))
    total = np.outer(probe.by_spin.sum(axis=(1, 2)), np.ones(len(phases)))
    for first in range(0, probe.x.shape[1], n):
        for distance in range(1, n):
            others = (sites + distance) % n
            total += (probe.hops(first + sites, first + others) @ (phases * phases[:, others].conj()).T).real
    return dict(zip(waves, total.T / n, strict=True))


def of_operators(operators: dict[str, nk.operator.DiscreteOperator]) -> Callable[[Probe], Values]:
    """A user's own. One that is not Hermitian also has an imaginary part."""

    def estimate(probe: Probe) -> Values:
        values = {}
        for label, operator in operators.items():
            moved, elements = map(np.asarray, operator.get_conn_padded(probe.x))
            local = probe.terms(
                probe.x, moved.astype(probe.x.dtype), elements * _inside(probe.system, moved)
            ).sum(axis=1)
            values[label] = local.real
            if not operator.is_hermitian:
                values[f"{label} imaginary".strip()] = local.imag
        return values

    return estimate


def _inside(system: System, moved: Moved) -> np.ndarray:
    """psi vanishes outside its space."""
    return np.asarray(inside(system.hilbert, moved.reshape(-1, moved.shape[-1]))).reshape(moved.shape[:-1])


class Estimator(NamedTuple):
    estimate: Callable[[Probe], Values]
    needs: tuple[str, ...] = ()
    takes_all_pairs: bool = False  # of sites, which on a large lattice costs far more than an energy


ESTIMATORS = {
    "spin_correlations": Estimator(spin_correlations, ("spin",)),
    "structure_factor": Estimator(structure_factor, ("spin", "lattice")),
    "total_spin": Estimator(total_spin, ("spin",), takes_all_pairs=True),
    "magnetisation": Estimator(magnetisation, ("spin",)),
    "dimer_order": Estimator(dimer_order, ("spin", "lattice", "simple")),
    "renyi_entropy": Estimator(purity),
    "density": Estimator(density, ("fermions",)),
    "double_occupancy": Estimator(double_occupancy, ("fermions", "spin")),
    "momentum_distribution": Estimator(momentum_distribution, ("fermions", "lattice"), takes_all_pairs=True),
}


def unmet(estimator: Estimator, system: System) -> str | None:
    """What it needs, and this system lacks."""
    hilbert, lattice = system.hilbert, geometry_of(system)
    is_spin = isinstance(hilbert, nk.hilbert.Spin) and hilbert.local_size == 2
    facts = {
        "spin": (
            hilbert.size == 2 * system.n_sites if system.has_fermions else is_spin,
            "spins 1/2, or fermions with that spin",
        ),
        "fermions": (system.has_fermions, "fermions"),
        "lattice": (
            lattice,
            "the lattice, which a factory returns in a pair with its operator and `measure` takes as `graph`",
        ),
        "simple": (lattice and not lattice.has_basis, "one site in each cell"),
    }
    return next((facts[need][1] for need in estimator.needs if not facts[need][0]), None)
