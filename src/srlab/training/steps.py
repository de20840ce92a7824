"""What the driver does at each step, and what it keeps between steps."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import jax
import netket as nk
import numpy as np
import optax
from flax import serialization
from jaxtyping import Array, Float, PyTree
from netket.utils import struct, timing

from srlab.compute.devices import to_host
from srlab.compute.timing import Stopwatch
from srlab.errors import NumericalError
from srlab.regression.blas_threads import threads_for
from srlab.regression.own_solver import LinearSolver, OwnSolver
from srlab.rules.contract import first_state
from srlab.rules.rule import State
from srlab.rules.settings import Shift, at_step
from srlab.sampling.chain_states import Stored
from srlab.sampling.state import wavefunction_of
from srlab.sampling.state_samplers import ReseededChains
from srlab.sampling.wavefunction import Wavefunction, count_coordinates, flatten, unflatten
from srlab.training import averages
from srlab.training.engine import OTHER, Engine, Proposal, TrainingState
from srlab.training.netket_private import Driver, unsaved
from srlab.training.timer import Timer, at_second

# Stored beside NetKet's own entries.
_OWN = _AVERAGE, _DOUBLE, _CLOCK = "moving_average", "in_double", "clock"


@dataclass(frozen=True)
class _Call:
    """Of `run`, while it is under way."""

    callbacks: nk.callbacks.AbstractCallback
    n_steps: int

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a copy of the driver is in no call, and a progress bar cannot be copied


class SteppingDriver(Driver):
    """The loop's side of `VMC`, which checks and offers the settings."""

    info: PyTree = unsaved(default=None)
    proj_reg: Shift | None = unsaved()
    use_ntk: bool = unsaved()
    _linear_solver: LinearSolver | None = unsaved()
    _template: Wavefunction = unsaved()
    _mode: str | None = unsaved()
    _engine: Engine = unsaved()
    _rule_state: State = struct.field(pytree_node=True, serialize=True)
    _next_rule_state: State | None = unsaved(default=None)
    _summary: dict[str, float] = unsaved(default_factory=dict)
    _notes: dict[str, float] = unsaved(default_factory=dict)  # of the objective
    _acceptance: float | None = unsaved(default=None)  # of chains that are not the state's own
    _average: averages.Average = unsaved(default=None)
    _in_double: bool = unsaved(default=False)
    _minutes: float | None = unsaved(default=None)
    _seconds: float = unsaved(default=0.0)  # of those
    _clock: Timer = unsaved(default_factory=Timer)
    _call: _Call | None = unsaved(default=None)
    _skips_failures: bool = unsaved(default=False)
    _failure: NumericalError | None = unsaved(default=None)  # of the current step

    def run(self, *args: object, **kwargs: object) -> tuple[nk.logging.AbstractLog, ...]:
        self._clock.logged = {}
        try:
            return super().run(*args, **kwargs)
        except Exception as error:
            if self._failure is None or self._failure is error or self._skips_failures:
                raise
            raise self._failure from error  # a callback tripped over the failed step
        finally:
            self._call = self._failure = self._last_applied = None
            self._clock.stop()

    run.__wrapped__ = Driver.run  # type: ignore[attr-defined]  # for its signature

    def _default_callbacks(
        self, *args: object, n_iter: int, **kwargs: object
    ) -> nk.callbacks.AbstractCallback:
        listed = super()._default_callbacks(*args, n_iter=n_iter, **kwargs)
        self._call = _Call(listed, n_iter)
        self._skips_failures = any(isinstance(c, nk.callbacks.InvalidLossStopping) for c in listed.callbacks)
        return listed

    @timing.timed(name="VMC.compute_loss_and_update")
    def compute_loss_and_update(self) -> tuple[nk.stats.Stats, PyTree]:
        self._failure = None
        if self._minutes:
            self._follow_clock(self._minutes)
        try:
            proposal = self._propose()
        except NumericalError as error:
            if not self._call:
                raise
            # Callbacks see a loss of NaN, and may stop the run or reject the step. `update_parameters` raises.
            self._failure, self._summary = error, dict.fromkeys(self._summary, np.nan)
            return nk.stats.Stats(), jax.tree.map(np.zeros_like, self.state.parameters)
        update, following, report = proposal.update, proposal.following, proposal.report
        self._next_rule_state, self._in_double = following.rule_state, following.in_double
        self.info, self._notes = report.solver_info, report.notes
        self._acceptance = report.batch.acceptance if isinstance(self._sampler, ReseededChains) else None
        self._summary = proposal.summary()
        if self._minutes:
            self._summary[_CLOCK] = self._seconds = self._clock.charged(self.step_count, self._seconds)
        self._average = averages.moving_average(self._average, report.batch, self.state)
        direction = unflatten(self.state.parameters, update.direction)
        return averages.energy(report.batch, self.state), direction

    def _follow_clock(self, minutes: float) -> None:
        """It starts only here, so that waiting for the store costs nothing."""
        is_spent = self._seconds >= 60 * minutes and self.step_count not in self._clock.logged
        if is_spent and self._call:
            raise nk.callbacks.StopRun(f"its {minutes:g} minutes are spent")
        self._clock.start()
        self._replace_optimizer_state(at_second(self._state_of_optimizer(), self._seconds))

    def _propose(self) -> Proposal:
        state = TrainingState(
            self.step_count, self._wavefunction(), self._streams(), self._rule_state, self._in_double
        )
        engine = replace(self._engine, solver=self._solver())
        with threads_for(engine.footprint(state.psi, self._sampler.n_samples)):
            return engine.propose(state, self._displacement, stopwatch=Stopwatch(_timed_by_netket))

    def _wavefunction(self) -> Wavefunction:
        psi = wavefunction_of(self._template, self.state, self._sampler.hamiltonian)
        return psi.replace(is_complex=False) if self._mode == "real" else psi

    def _solver(self) -> OwnSolver | None:
        """None for NetKet's default, a Cholesky factorisation with a fallback, which is what srlab does anyway."""
        if self._linear_solver is None or self._linear_solver is nk.optimizer.solver.cholesky_with_fallback:
            return None
        lift = at_step(0.0 if self.proj_reg is None else self.proj_reg, self.step_count, "proj_reg")
        return OwnSolver(self._linear_solver, self.use_ntk, lift)

    def update_parameters(self, dp: PyTree) -> None:
        if self._failure is None:
            super().update_parameters(dp)
            if self._next_rule_state is not None:  # only now, as a callback may reject a step
                self._rule_state, self._next_rule_state = self._next_rule_state, None
        elif self._skips_failures:
            warnings.warn(
                f"The parameters stay as they were at {self._failure}", RuntimeWarning, stacklevel=4
            )
        else:
            raise self._failure
        self._last_applied = self.step_count if self._call else None

    def _displacement(self, direction: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P"]:
        return to_host(
            _preview(self.optimizer.update, self._state_of_optimizer(), self.state.parameters, direction)
        )

    def _log_additional_data(self, log_dict: dict[str, object]) -> None:
        super()._log_additional_data(log_dict)
        log_dict["sr"] = {key.replace("/", "_"): value for key, value in self._summary.items()}
        log_dict.update({key.replace("/", "_"): value for key, value in self._notes.items()})
        if self._acceptance is not None:
            log_dict["acceptance"] = self._acceptance
        if self.info is not None:
            log_dict["info"] = self.info
        if self._average is not None:
            log_dict["Energy_ema"] = self._average

    def _amend_saved(self, stored: Stored) -> Stored:
        if self._average is not None:
            stored[_AVERAGE] = serialization.to_state_dict(self._average)
        if self._minutes:
            stored[_CLOCK] = self._seconds
        return stored | {_DOUBLE: self._in_double}

    def _prepare_stored(self, stored: Stored) -> Stored:
        prepared = {key: value for key, value in stored.items() if key not in _OWN}
        fresh = first_state(self._engine.rule, count_coordinates(self.state.parameters))
        prepared["_rule_state"] = fresh | stored["_rule_state"]  # a rule may have grown since
        return prepared

    def _finish_restoring(self, stored: Stored) -> None:
        self._next_rule_state = self._failure = None
        self._in_double, self._seconds = bool(stored.get(_DOUBLE)), float(stored.get(_CLOCK, 0))
        self._average = averages.restore_average(stored.get(_AVERAGE))


def _timed_by_netket(phase: str) -> AbstractContextManager[object]:
    return nullcontext() if phase == OTHER else timing.timed_scope(phase)


@partial(jax.jit, static_argnums=0)
def _preview(
    update: optax.TransformUpdateFn,
    optimizer_state: optax.OptState,
    params: PyTree,
    direction: Float[Array, "P"],
) -> Float[Array, "P"]:
    return flatten(update(unflatten(params, direction), optimizer_state, params)[0])
