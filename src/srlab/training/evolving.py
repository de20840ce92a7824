"""What the driver of an evolution does at each stage of a step, and what it keeps between steps."""

import copy
from dataclasses import dataclass
from functools import partial

import netket as nk
import numpy as np
from flax import struct as flax_struct
from jaxtyping import Float, PyTree
from netket.utils import struct

from srlab.compute.devices import to_host
from srlab.errors import NumericalError
from srlab.regression.blas_threads import threads_for
from srlab.regression.centring import channels
from srlab.regression.ridge import Regression, Resources
from srlab.rules.rule import State
from srlab.sampling.batch import MAIN, Batch
from srlab.sampling.chain_states import Stored
from srlab.sampling.state import check_operator, wavefunction_of
from srlab.sampling.state_samplers import ReseededChains
from srlab.sampling.wavefunction import Wavefunction, flatten, unflatten
from srlab.training import averages
from srlab.training.engine import Engine, TrainingState
from srlab.training.netket_private import Evolver, unsaved
from srlab.training.trust import Trust


class Carried(flax_struct.PyTreeNode):
    """From each stage to the next."""

    rule_state: State
    update: Float[np.ndarray, "P"]  # minus the velocity; NaN before the first


@dataclass(frozen=True)
class _Stage:
    carried: Carried
    summary: dict[str, float]
    batch: Batch | None = None


class EvolvingDriver(Evolver):
    """The loop's side of `TDVP`, which checks and offers the settings."""

    _template: Wavefunction = unsaved()
    _engine: Engine = unsaved()
    _netket_solves: bool = unsaved()
    _conserves_energy: bool = unsaved()
    _carried: Carried = struct.field(pytree_node=True, serialize=True)
    _trust: Trust = struct.field(pytree_node=True, serialize=True)
    _stages: tuple[_Stage, ...] = unsaved(default=())  # of the step that is being tried
    _energy: nk.stats.Stats = unsaved(default=None)  # at its start
    _residual: float = unsaved(default=np.nan)

    def compute_loss_and_update(self) -> tuple[nk.stats.Stats | None, PyTree]:
        self._stages, self._last_applied = (), None
        try:
            return super().compute_loss_and_update()
        except BaseException:
            self.state.parameters = self.integrator.y  # not those of some stage
            raise

    def update_parameters(self, dp: PyTree) -> None:
        if self._stages:  # only now, as the integrator or a callback may reject a step
            self._trust, self._carried, self._stages = self._trust_now(), self._stages[-1].carried, ()
            self._last_applied = self.step_count
        super().update_parameters(dp)

    def ode(self, t: float | None = None, w: PyTree = None) -> PyTree:
        """On a copy, so that asking changes neither the rule's state nor the step that is being tried."""
        other, parameters = copy.copy(self), self.state.parameters
        other._stages = ()
        try:
            return Evolver.ode(other, t, w)
        finally:
            self.state.parameters = parameters

    def _velocity(self, t: float, parameters: PyTree) -> PyTree:
        last, sampler = self._stages[-1].carried if self._stages else self._carried, self._streams()
        self.state.parameters, sampler.hamiltonian = parameters, self.generator(t)
        self.state.reset()
        check_operator(sampler.hamiltonian, self.state)
        psi = wavefunction_of(self._template, self.state, sampler.hamiltonian)
        stage = self._by_netket(t) if self._netket_solves else self._by_rule(psi, last.rule_state)
        if not self._stages:
            self._judge(psi, stage.batch or sampler.draw(psi, MAIN))  # the samples that NetKet has just used
        self._stages += (stage,)
        return unflatten(parameters, -stage.carried.update)

    def _by_rule(self, psi: Wavefunction, rule_state: State) -> _Stage:
        state, dt = TrainingState(self.step_count, psi, self._sampler, rule_state), float(self.dt)
        with threads_for(self._engine.footprint(psi, self._sampler.n_samples)):
            proposal = self._engine.propose(state, lambda update: -dt * update)
        carried = Carried(proposal.following.rule_state, proposal.update.direction)
        batch = proposal.report.batch
        return _Stage(carried, proposal.summary() | {"effective_samples": batch.effective_samples}, batch)

    def _by_netket(self, t: float) -> _Stage:
        velocity = self._netkets_velocity(t, self.state.parameters, len(self._stages))
        update = -to_host(flatten(velocity)).astype(float)
        if not np.isfinite(update).all():
            raise NumericalError(f"step {self.step_count}: the velocity from NetKet's solver is not finite")
        return _Stage(Carried({}, update), {"batches": 1})

    def _judge(self, psi: Wavefunction, batch: Batch) -> None:
        """A step's first batch is held out from the last velocity, which most integrators took at the same time."""
        engine, update = self._engine, self._carried.update
        targets = channels(engine.objective.target(psi, batch), psi.is_complex)
        resources = Resources(engine.budget, engine.backend, diagonalises=False)
        problem = Regression(psi, batch.flat_inputs, targets, resources, probabilities=batch.probabilities)
        self._residual = np.nan if np.isnan(update).any() else problem.residual(update)
        self._energy = averages.energy(batch, self.state)
        self._report(self._energy, None if self._netket_solves else partial(_times_s, problem))

    def _trust_now(self) -> Trust:
        if not self._stages:  # the final time
            return self._trust.at(float(self.t))
        return self._trust.at(float(self.t), self._residual).starting_from(self._energy)

    def _log_additional_data(self, log_dict: dict[str, object]) -> None:
        super()._log_additional_data(log_dict)
        trust = self._trust_now()
        log_dict["infidelity_estimate"] = trust.infidelity
        if not np.isnan(trust.residual):
            log_dict["held_out_residual"] = trust.residual
        if not self._stages:
            return
        if isinstance(self._sampler, ReseededChains) and (batch := self._stages[0].batch):
            log_dict["acceptance"] = batch.acceptance
        if self._conserves_energy:
            log_dict["energy_drift"] = trust.drift(self._energy)
        log_dict["sr"] = {key.replace("/", "_"): value for key, value in _summary(self._stages).items()}

    def _finish_restoring(self, stored: Stored) -> None:
        self._stages = ()


def _times_s(problem: Regression, vector: PyTree) -> PyTree:
    rows = problem.features.predict(to_host(flatten(vector))[None])
    return unflatten(vector, problem.features.pull_back(rows)[0])


def _summary(stages: tuple[_Stage, ...]) -> dict[str, float]:
    """The first stage's, with the costs of all."""
    costs = {key for stage in stages for key in stage.summary if key.startswith(("seconds/", "batches"))}
    return stages[0].summary | {key: sum(stage.summary.get(key, 0) for stage in stages) for key in costs}
