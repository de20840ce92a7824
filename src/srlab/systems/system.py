"""A Hamiltonian, or a family of them, with what is needed to sample and to score it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import netket as nk
import numpy as np
from jaxtyping import Float
from scipy.sparse import spmatrix
from scipy.sparse.linalg import eigsh

from srlab.systems.lattice import Bond

PerField = Float[np.ndarray, " fields"]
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
    # The sign rule, where it does not commute with the symmetries: psi = exp(i sum of these over up spins) psi'.
    angles: Float[np.ndarray, " sites"] | None = None
    inversion_sign: int = 1  # the ground state's, when up and down are swapped

    @property
    def hilbert(self) -> nk.hilbert.DiscreteHilbert:
        return self.hamiltonian.hilbert

    @property
    def is_family(self) -> bool:
        return self.field_range is not None

    @property
    def has_fermions(self) -> bool:
        return isinstance(self.hilbert, nk.hilbert.SpinOrbitalFermions)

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

    def exact_energies(self, fields: PerField | None, max_states: int = LANCZOS_STATES) -> PerField | None:
        """Ground-state energies: one per field of a family, else one. None when out of reach."""
        if self.closed_form is not None:
            return self.closed_form(np.zeros(1) if fields is None else fields)
        if not self.has_at_most(max_states):
            return None
        if fields is None:
            return np.array([_lowest(self.sparse)])
        assert self.field_range is not None and self.field_term is not None
        # E(h) is analytic on a finite lattice, so a few diagonalisations serve thousands of fields.
        per_field = self.field_term.to_sparse()
        solve = np.vectorize(lambda h: _lowest(self.sparse + h * per_field), otypes=[float])
        return np.polynomial.Chebyshev.interpolate(solve, 16, self.field_range)(fields)


def _lowest(matrix: spmatrix) -> float:
    if matrix.shape[0] <= 256:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return float(eigsh(matrix, k=1, which="SA", v0=start, return_eigenvectors=False)[0])
