"""A Hamiltonian, or a family of them, with what is needed to sample and to score it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import netket as nk
import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial import Chebyshev
from scipy.sparse import spmatrix
from scipy.sparse.linalg import LinearOperator, eigsh

from srlab.errors import require
from srlab.physics.lattice import Bond
from srlab.physics.operators import mean_diagonal

PerField = Float[np.ndarray, " fields"]
Angles = Float[np.ndarray, " sites"]
_LARGEST_GROUP = 5000
_SERIES_END = 1e-9
LANCZOS_STATES = 2**20  # beyond this the sparse matrix outgrows a laptop


@dataclass(frozen=True, eq=False)
class System:
    """H = `hamiltonian`, or for a family H(h) = `hamiltonian` + h `field_term` with h in `field_range`."""

    hamiltonian: nk.operator.DiscreteOperator
    shape: tuple[int, ...] | None = None
    field_term: nk.operator.DiscreteOperator | None = None
    field_range: tuple[float, float] | None = None
    closed_form: Callable[[PerField], PerField] | None = None  # fields -> ground-state energies
    graph: nk.graph.Lattice | None = None  # unless it is the chain or rectangle of `shape`
    group: nk.utils.group.PermutationGroup | None = None  # of the sites: a user's own, or an open lattice's
    periodic: bool = True
    hops: list[Bond] | None = None  # the pairs that a sampler swaps, unless `shape` gives them
    frame: Angles | None = None  # the sign rule: the physical state is exp(i sum of these over up spins) psi
    angles: Angles | None = None  # the same, if it does not commute with the symmetries
    inversion_sign: int = 1  # a singlet's, when up and down are swapped
    # If known: the physical ground state has the quantum numbers of exp(i sum of these over up spins).
    ground_angles: Angles | None = None
    mean_energy: float | None = None  # at infinite temperature, if known

    @property
    def hilbert(self) -> nk.hilbert.DiscreteHilbert:
        return self.hamiltonian.hilbert

    @property
    def is_family(self) -> bool:
        return self.field_range is not None

    @property
    def has_fermions(self) -> bool:
        return isinstance(self.hilbert, nk.hilbert.SpinOrbitalFermions)

    @property
    def n_sites(self) -> int:
        return self.hilbert.n_orbitals if self.has_fermions else self.hilbert.size

    @property
    def n_up(self) -> int:
        """Of spins 1/2: half of them, unless the space fixes another number."""
        is_spin = isinstance(self.hilbert, nk.hilbert.Spin) and self.hilbert.local_size == 2
        excess = getattr(self.hilbert.constraint, "sum_value", 0) if is_spin else 0
        return int(self.hilbert.size + excess) // 2

    def on_orbitals(self, permutation: Int[np.ndarray, " sites"]) -> Int[np.ndarray, " orbitals"]:
        """Fermions have an orbital of each spin on a site."""
        return np.concatenate([permutation + first for first in range(0, self.hilbert.size, self.n_sites)])

    @cached_property
    def infinite_temperature_energy(self) -> float:
        return mean_diagonal(self.hamiltonian) if self.mean_energy is None else self.mean_energy

    def v_score(self, energy: float, variance: float) -> float:
        """VarBench's (Wu et al., 2024). It counts particles where their number is fixed, and otherwise sites."""
        count = getattr(self.hilbert, "n_fermions", None) or self.n_sites
        gap = energy - self.infinite_temperature_energy
        return count * variance / gap / gap if gap else float("nan")  # a diverged state's square overflows

    def has_at_most(self, n_states: int) -> bool:
        return self.hilbert.is_indexable and self.hilbert.n_states <= n_states

    def training_fields(self, n: int) -> PerField | None:
        return None if self.field_range is None else np.linspace(*self.field_range, n)

    def held_out_fields(self, n: int, training: PerField) -> PerField:
        """Uniform draws with the paper's seed 0, sorted, none of them a training field."""
        assert self.field_range is not None
        rng, fields = np.random.default_rng(0), np.empty(0)
        while len(fields) < n:
            fields = np.setdiff1d(
                np.append(fields, rng.uniform(*self.field_range, n - len(fields))), training
            )
        return fields

    @cached_property
    def sparse(self) -> spmatrix:
        return self.hamiltonian.to_sparse()

    @property
    def middle_sparse(self) -> spmatrix:
        """For a family, at the middle of its range."""
        return self.sparse if self.field_range is None else self._sparse_at(sum(self.field_range) / 2)

    def exact_energies(self, fields: PerField | None, max_states: int = LANCZOS_STATES) -> PerField | None:
        """Ground-state energies: one per field of a family, else one. None when out of reach."""
        if self.closed_form is not None:
            return self.closed_form(np.zeros(1) if fields is None else fields)
        if not self.has_at_most(max_states):
            return None
        if fields is None:
            return np.array([lowest_state(self.sparse)[0]])
        places = np.searchsorted([piece.domain[1] for piece in self._pieces[:-1]], fields)
        return np.array([self._pieces[place](field) for place, field in zip(places, fields, strict=True)])

    @cached_property
    def _pieces(self) -> list[Chebyshev]:
        """E(h), so that a few diagonalisations serve thousands of fields. A piece is halved until its series ends."""
        assert self.field_range is not None
        solve = np.vectorize(lambda h: lowest_state(self._sparse_at(h))[0], otypes=[float])

        def fitted(low: float, high: float) -> list[Chebyshev]:
            piece = Chebyshev.interpolate(solve, 16, (low, high))
            if np.abs(piece.coef[-2:]).max() <= _SERIES_END * np.abs(piece.coef).max():
                return [piece]
            middle = 0.0 if low < 0 < high else (low + high) / 2  # levels cross where the field vanishes
            return fitted(low, middle) + fitted(middle, high)

        return fitted(*self.field_range)

    def _sparse_at(self, field: float) -> spmatrix:
        return self.sparse + field * self._sparse_per_field

    @cached_property
    def _sparse_per_field(self) -> spmatrix:
        assert self.field_term is not None
        return self.field_term.to_sparse()


def system_with(made: object, key: str = "system.factory") -> System:
    """A user's own Hamiltonian, in JAX's form if it has one. It may come in a pair with its graph or its group."""
    operator, layout = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    cause = (
        f"must {'return' if '.' in key else 'be'} a discrete NetKet operator, not a {type(operator).__name__}"
    )
    require(isinstance(operator, nk.operator.DiscreteOperator), key, cause)
    with suppress(AttributeError, NotImplementedError):
        operator = cast(nk.operator.DiscreteOperator, operator).to_jax_operator()
    return System(operator) if layout is None else laid_out(System(operator), layout, key)


def laid_out(system: System, layout: object, key: str) -> System:
    """On a user's graph, or with a user's group of permutations."""
    is_group = isinstance(layout, nk.utils.group.PermutationGroup)
    cause = f"needs a NetKet graph or permutation group beside the operator, not a {type(layout).__name__}"
    require(is_group or isinstance(layout, nk.graph.Graph), key, cause)
    given: Any = layout
    n = given.degree if is_group else given.n_nodes
    require(n == system.n_sites, key, f"the graph or group has {n} sites, and the space {system.n_sites}")
    lattice = getattr(given, "lattice", given)
    if not isinstance(lattice, nk.graph.Lattice):
        cause = f"the graph has over {_LARGEST_GROUP:,} automorphisms; give a smaller group in its place"
        require(is_group or given.to_igraph().count_automorphisms() <= _LARGEST_GROUP, key, cause)
        return replace(system, group=given if is_group else given.automorphisms())
    shape, periodic = tuple(map(int, lattice.extent)), bool(np.all(lattice.pbc))
    return replace(system, shape=shape, graph=lattice, periodic=periodic, group=given if is_group else None)


def lowest_state(
    matrix: spmatrix | LinearOperator, seed: int = 0
) -> tuple[float, Inexact[np.ndarray, " states"]]:
    """Of a Hermitian matrix. The vector has a part along each state of a degenerate level."""
    start = np.random.default_rng(seed).normal(size=matrix.shape[0])
    if len(start) > 256:
        values, vectors = eigsh(matrix, k=1, which="SA", v0=start)
        return float(values[0]), vectors[:, 0]
    values, vectors = np.linalg.eigh(matrix @ np.eye(len(start)))
    level = vectors[:, values - values[0] <= 1e-10 * np.abs(values).max()]
    vector = level @ (level.conj().T @ start)
    return float(values[0]), vector / np.linalg.norm(vector)
