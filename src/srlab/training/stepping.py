"""One step of a rule, as the driver, the training stage and the diagnostics all take it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import netket as nk
import numpy as np
from jaxtyping import Float, PyTree

from srlab.compute.timing import Stopwatch
from srlab.errors import NumericalError
from srlab.physics.operators import share_against_positive
from srlab.regression.backends import Backend, default_backend
from srlab.regression.own_solver import OwnSolver
from srlab.regression.step import Displacement, Step
from srlab.regression.workspace import Workspace
from srlab.rules.contract import checked_update
from srlab.rules.rule import Rule, State, Update
from srlab.sampling.batch import MAIN, Batch, Source, Stream
from srlab.sampling.round_off import LocalEnergies, check_precision
from srlab.sampling.statistics import check_chains
from srlab.sampling.wavefunction import Wavefunction

OTHER = "other"  # the phase of all that has no other
_TOO_FAR = "The likely cause is too large a learning rate, or too small a shift."
_NO_SIGNS = "The model is positive, and the Hamiltonian asks for signs: use a complex model, or a sign rule."
_BAD_START = "The likely cause is a model that overflows or vanishes at its starting parameters."


@dataclass(frozen=True)
class Taken:
    """What a step gave, and what it cost."""

    update: Update
    state: State
    psi: Wavefunction  # before the update
    batches: dict[Stream, Batch]
    n_solves: int
    seconds: dict[str, float]  # by phase
    info: PyTree  # what the solver reports

    @property
    def batch(self) -> Batch:
        return self.batches[MAIN]


def take_step(
    rule: Rule,
    state: State,
    psi: Wavefunction,
    source: Source,
    *,
    budget: int,
    index: int = 0,
    displacement: Displacement = np.zeros_like,
    backend: Backend | None = None,
    solver: OwnSolver | None = None,
    stopwatch: Stopwatch | None = None,
    check: LocalEnergies | None = None,
) -> Taken:
    """`check` gives the local energies against which single precision is checked."""
    work = Workspace(
        psi,
        source,
        budget,
        rule.diagonalises,
        backend=backend or default_backend(),
        stopwatch=stopwatch or Stopwatch(),
        own_solver=solver,
    )
    if check and psi.mixed:
        with work.stopwatch("local_energies"):
            check_precision(psi, work.batch(), check)
    update, state = apply_rule(rule, state, work, index, displacement)
    check_chains(work.batch())
    info = {"solver_fallback": work.fell_back} if solver is None else solver.info
    return Taken(update, state, work.psi, work.batches, work.n_solves, dict(work.stopwatch.seconds), info)


@contextmanager
def blaming_signs(psi: Wavefunction, hamiltonian: nk.operator.AbstractOperator) -> Iterator[None]:
    """A positive network can lower such an energy only by sending amplitudes to zero, at any learning rate."""
    try:
        yield
    except NumericalError as error:
        is_discrete = isinstance(hamiltonian, nk.operator.DiscreteOperator)
        if is_discrete and psi.is_positive and share_against_positive(hamiltonian):
            raise NumericalError(str(error).replace(_TOO_FAR, _NO_SIGNS)) from None
        raise


@np.errstate(over="ignore")  # a diverging run gets one clear error instead
def apply_rule(
    rule: Rule, state: State, work: Workspace, index: int, displacement: Displacement
) -> tuple[Update, State]:
    """Raises `NumericalError` at the first value that is not finite."""
    with work.stopwatch(OTHER):
        try:
            work.batch()  # its energy is logged, whether or not the rule uses it
            update, state = checked_update(rule, Step(work, index, displacement), state)
            if not np.isfinite(update.direction).all():
                raise NumericalError("the update is not finite")
        except NumericalError as error:
            raise NumericalError(f"step {index}: {error}. {_TOO_FAR if index else _BAD_START}") from None
        if _overflows(work, displacement(update.direction)):
            raise NumericalError(f"step {index}: the amplitudes after this update are not finite. {_TOO_FAR}")
    return update, state


def _overflows(work: Workspace, move: Float[np.ndarray, "P"]) -> bool:
    """Whether the move changes typical amplitudes by a factor that no float can hold.

    Such a state need not produce a NaN: its chains may just freeze, for ever.
    """
    if np.abs(move).max() < 1:  # the usual case, which costs nothing
        return False
    with work.stopwatch("steering"):
        change = np.linalg.norm(work.regression(MAIN, work.batch()).predict(move[None]))
    return not change < np.log(np.finfo(float).max)
