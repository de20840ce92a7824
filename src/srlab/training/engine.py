"""The one training step, which a config, a script and the diagnostics all take."""

from dataclasses import dataclass, field, replace
from functools import partial

import netket as nk
import numpy as np
from jaxtyping import Float, PyTree

from srlab.compute.memory import Footprint
from srlab.compute.timing import Stopwatch
from srlab.errors import InputError, NumericalError
from srlab.physics.operators import share_against_positive
from srlab.regression.backends import Backend, default_backend
from srlab.regression.layers import footprint
from srlab.regression.own_solver import OwnSolver
from srlab.regression.problem import Problem
from srlab.regression.step import Displacement, Step
from srlab.regression.workspace import Workspace
from srlab.rules.contract import checked_update
from srlab.rules.rule import Rule, State, Update
from srlab.sampling.batch import MAIN, Batch, Stream
from srlab.sampling.local_energy import check_local_updates
from srlab.sampling.sampler import CHECK_EVERY, Batches, Sampler, falling_back
from srlab.sampling.state import check_sampled
from srlab.sampling.state_samplers import StateSampler
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.objectives import LowestEnergy, Objective

OTHER = "other"  # the phase of all that has no other
_TOO_FAR = "The likely cause is too large a learning rate, or too small a shift."
_TOO_LONG = "The likely cause is too long a time step, or too small a shift."
_NO_SIGNS = "The model is positive, and the Hamiltonian asks for signs: use a complex model, or a sign rule."
_BAD_START = "The likely cause is a model that overflows or vanishes at its starting parameters."


@dataclass(frozen=True)
class TrainingState:
    """All that the next step depends on. Only the sampler changes in place: even a rejected step moves its chains."""

    step: int
    psi: Wavefunction
    sampler: Sampler
    rule_state: State
    in_double: bool = False  # whether the last step was; mixed precision then waits for its next check


@dataclass(frozen=True)
class StepReport:
    psi: Wavefunction  # before the update, at the precision that was used
    batches: dict[Stream, Batch]
    n_solves: int
    seconds: dict[str, float]  # by phase
    solver_info: PyTree
    notes: dict[str, float]  # the objective's

    @property
    def batch(self) -> Batch:
        return self.batches[MAIN]


@dataclass(frozen=True)
class Proposal:
    """To commit it, go on from `following`, with the parameters moved along the update."""

    update: Update
    following: TrainingState
    report: StepReport

    def summary(self) -> dict[str, float]:
        """What a driver logs of it."""
        seconds = {f"seconds/{phase}": value for phase, value in self.report.seconds.items()}
        return self.update.summary() | {"batches": len(self.report.batches)} | seconds


@dataclass(frozen=True)
class Engine:
    rule: Rule
    budget: int
    objective: Objective = field(default_factory=LowestEnergy)
    backend: Backend = field(default_factory=default_backend)
    solver: OwnSolver | None = None

    def __post_init__(self) -> None:
        if self.objective.kind not in self.rule.objectives:
            suited = " and ".join(map(repr, self.rule.objectives))
            raise InputError(
                f"rule {type(self.rule).__name__} suits only {suited}, not {self.objective.kind!r}"
            )

    def footprint(self, psi: Wavefunction, n_samples: int) -> Footprint:
        """Of a step whose batches have so many samples."""
        rule = self.rule
        rows = n_samples * psi.n_channels * (rule.n_batches if rule.pools_batches else 1)
        return footprint(psi, rows, self.budget, rule.diagonalises, self.backend.mesh)

    def propose(
        self,
        state: TrainingState,
        displacement: Displacement = np.zeros_like,
        *,
        is_new: bool = False,
        stopwatch: Stopwatch | None = None,
    ) -> Proposal:
        """`displacement` is the optimizer's move for a direction. A wave function that `is_new` is checked at once.

        Raises `NumericalError` at the first value that is not finite.
        """
        sampler, stopwatch = state.sampler, stopwatch or Stopwatch()
        is_new = is_new or state.step == 0
        is_checked = is_new or state.step % CHECK_EVERY == 0
        start = state.psi.in_double() if state.in_double and not is_checked else state.psi
        before = sampler.snapshot() if start.mixed else None

        def attempt(psi: Wavefunction) -> Proposal:
            if start.mixed and not psi.mixed:  # single precision may have misled the chains
                sampler.rewind(before)
            batches = Batches(psi, sampler, stopwatch)
            batch = batches.get(MAIN)  # its energy is logged, whether or not the rule uses it
            if is_checked:
                with stopwatch("local_energies"):
                    sampler.check_precision(batches.psi, batch)
            if is_new and psi.updates and not psi.kernel:
                check_local_updates(psi, batch.flat_inputs, sampler.hamiltonian)
            work = Workspace(self.budget, self.backend, self.rule.diagonalises, stopwatch, self.solver)
            step = step_on(batches, work, self.objective, state.step, displacement)
            update, rule_state = apply_rule(self.rule, step, state.rule_state)
            sampler.check(batch)
            info = {"solver_fallback": work.fell_back} if self.solver is None else self.solver.info
            notes = self.objective.notes(batches.psi, batch)
            report = StepReport(
                batches.psi, batches.drawn, work.n_solves, dict(stopwatch.seconds), info, notes
            )
            following = replace(state, step=state.step + 1, rule_state=rule_state, in_double=not psi.mixed)
            return Proposal(update, following, report)

        try:
            return falling_back(attempt, start)
        except NumericalError as error:
            cause = _TOO_LONG if self.objective.kind == "evolution" else _likely_cause(state, error)
            raise NumericalError(f"step {state.step}: {error}. {cause}") from None


def check_engine(engine: Engine, sampler: StateSampler, psi: Wavefunction) -> None:
    """Against a script's state, before any step."""
    if engine.rule.n_batches > 1:
        check_sampled(sampler.vstate, f"the rule {type(engine.rule).__name__}")
    engine.footprint(psi, sampler.n_samples).check("memory_gib")


class _Overflow(NumericalError):
    """Of the update's making, even at the first step."""


def _likely_cause(state: TrainingState, error: NumericalError) -> str:
    if state.step == 0 and not isinstance(error, _Overflow):
        return _BAD_START
    # A positive network can lower such an energy only by sending amplitudes to zero, at any learning rate.
    hamiltonian = state.sampler.hamiltonian
    is_discrete = isinstance(hamiltonian, nk.operator.DiscreteOperator)
    if is_discrete and state.psi.is_positive and share_against_positive(hamiltonian):
        return _NO_SIGNS
    return _TOO_FAR


def step_on(
    batches: Batches,
    work: Workspace,
    objective: Objective = LowestEnergy(),  # noqa: B008  (it is frozen)
    index: int = 0,
    displacement: Displacement = np.zeros_like,
) -> Step:
    problem = partial(Problem, work, batches.psi, partial(objective.target, batches.psi))
    return Step(batches.psi, batches.get, problem, work, index, displacement)


@np.errstate(over="ignore")  # a diverging run gets one clear error instead
def apply_rule(rule: Rule, step: Step, state: State) -> tuple[Update, State]:
    with step.timed(OTHER):
        update, state = checked_update(rule, step, state)
        if not np.isfinite(update.direction).all():
            raise NumericalError("the update is not finite")
        if _overflows(step, step.displacement(update.direction)):
            raise _Overflow("the amplitudes after this update are not finite")
    return update, state


def _overflows(step: Step, move: Float[np.ndarray, "P"]) -> bool:
    """Whether the move changes typical amplitudes by a factor that no float can hold.

    Such a state need not produce a NaN: its chains may just freeze, for ever.
    """
    if np.abs(move).max() < 1:  # the usual case, which costs nothing
        return False
    with step.timed("steering"):
        change = np.linalg.norm(step.problem().predict(move))
    return not change < np.log(np.finfo(float).max)
