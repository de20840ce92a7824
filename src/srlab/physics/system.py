"""A Hamiltonian, or a family of them, with what is needed to sample and to score it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import netket as nk
import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial import Chebyshev
from scipy.sparse import spmatrix
from scipy.sparse.linalg import LinearOperator, eigsh

from srlab.physics.lattice import Bond
from srlab.physics.operators import mean_diagonal

PerField = Float[np.ndarray, " fields"]
Angles = Float[np.ndarray, " sites"]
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


def system_with(operator: nk.operator.DiscreteOperator) -> System:
    """A user's own Hamiltonian, in JAX's form if it has one."""
    with suppress(AttributeError, NotImplementedError):
        operator = operator.to_jax_operator()
    return System(operator)


def lowest_state(matrix: spmatrix | LinearOperator) -> tuple[float, Inexact[np.ndarray, " states"]]:
    """Of a Hermitian matrix. The vector has a part along each state of a degenerate level."""
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    if len(start) > 256:
        values, vectors = eigsh(matrix, k=1, which="SA", v0=start)
        return float(values[0]), vectors[:, 0]
    values, vectors = np.linalg.eigh(matrix @ np.eye(len(start)))
    level = vectors[:, values - values[0] <= 1e-10 * np.abs(values).max()]
    vector = level @ (level.conj().T @ start)
    return float(values[0]), vector / np.linalg.norm(vector)
