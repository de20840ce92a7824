"""The public driver of an evolution in time, and its settings."""

from collections.abc import Callable
from typing import TypeAlias

import netket as nk
import netket.experimental as nkx
import numpy as np
from jaxtyping import PyTree

from srlab.compute.compiled import release_if_crowded
from srlab.compute.memory import budget_bytes
from srlab.errors import require
from srlab.regression.layers import lacks_phase
from srlab.regression.own_solver import LinearSolver
from srlab.rules import SR
from srlab.rules.contract import check_instance, first_state
from srlab.rules.rule import Rule
from srlab.rules.settings import check_positive
from srlab.rules.turning import Turning
from srlab.sampling.flatter_chains import FlatterChains
from srlab.sampling.state import (
    VariationalState,
    check_operator,
    check_state,
    template_of,
    wavefunction_of,
)
from srlab.sampling.state_samplers import StateSampler, against_reseeding
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.engine import Engine, check_engine
from srlab.training.evolving import Carried, EvolvingDriver
from srlab.training.objectives import Evolution
from srlab.training.samplers import own_sampler, sampler_for
from srlab.training.trust import Trust

Generator: TypeAlias = nk.operator.AbstractOperator | Callable[[float], nk.operator.AbstractOperator]


class TDVP(EvolvingDriver):
    """Evolution in real or imaginary time. It takes the place of `netket.experimental.TDVP`.

    At each stage of the integrator, the rule fits the velocity to -i H_loc, or in imaginary time to -H_loc. Each step logs what
    NetKet's driver does, and [how far it can be trusted](dynamics.md#how-far-to-trust-it). `flax.serialization` saves all that
    the next step depends on.

    Args:
        operator: a NetKet operator, or a function of the time that returns one.
        variational_state: a `netket.vqs.MCState` or `FullSumState`. In real time its parameters must move its phase.
        ode_solver: any of `netket.experimental.dynamics`, adaptive or not.
        t0: the time at the start.
        propagation_type: "real" or "imag".
        qgt: as for NetKet's driver. With this or a `linear_solver`, NetKet does the solves, and there is no rule.
        linear_solver: as for NetKet's driver.
        linear_solver_restart: likewise. It counts only where NetKet does the solves.
        error_norm: for an adaptive integrator: "euclidean", "maximum", "qgt" or a function of the parameters.
        rule: one that [suits an evolution](dynamics.md#rules-and-samples), in place of the default.
        power: sample from this power of |psi|, at most 2, and weight the samples. At 2 they are the state's own. By default
            it [follows the state](dynamics.md#rules-and-samples), given a plain Metropolis sampler and a discrete operator.
        memory_gib: the budget, as for `VMC`.

    Example:
        import netket.experimental as nkx

        model = nk.models.RBM(param_dtype=complex)
        state = nk.vqs.MCState(sampler, model, n_samples=512, seed=0, sampler_seed=0)
        log = nk.logging.RuntimeLog()
        srlab.TDVP(hamiltonian, state, nkx.dynamics.Heun(dt=0.01)).run(0.03, out=log)
        print(log["infidelity_estimate"].values[-1])
    """

    def __init__(
        self,
        operator: Generator,
        variational_state: VariationalState,
        ode_solver: nkx.dynamics.AbstractSolver,
        *,
        t0: float = 0.0,
        propagation_type: str = "real",
        qgt: Callable[..., nk.optimizer.LinearOperator] | None = None,
        linear_solver: LinearSolver | None = None,
        linear_solver_restart: bool = False,
        error_norm: str | Callable[[PyTree], float] = "euclidean",
        rule: Rule | None = None,
        power: float | None = None,
        memory_gib: float | None = None,
    ) -> None:
        vstate, is_real = variational_state, propagation_type == "real"
        self._netket_solves = qgt is not None or linear_solver is not None
        cause = "cannot go with qgt or linear_solver, with which NetKet does the solves"
        for key, value in (("rule", rule), ("power", power)):
            require(value is None or not self._netket_solves, key, cause)
        _check_options(ode_solver, memory_gib)
        release_if_crowded()
        check_state(vstate)
        is_constant = isinstance(operator, nk.operator.AbstractOperator) or not callable(operator)
        first = operator if is_constant else operator(t0)
        check_operator(first, vstate)
        super().__init__(
            operator,
            vstate,
            ode_solver,
            t0=t0,
            propagation_type=propagation_type,
            qgt=qgt,
            linear_solver=linear_solver or nk.optimizer.solver.pinv_smooth,
            linear_solver_restart=linear_solver_restart,
            error_norm=error_norm,
        )
        sums = isinstance(vstate, nk.vqs.FullSumState)
        self._sampler, self._template = self._sampler_for(first, power), template_of(vstate)
        self._conserves_energy = is_real and is_constant
        psi = wavefunction_of(self._template, vstate, first)
        if is_real:
            _check_phase(psi)
        rule = _default_rule(sums, is_real) if rule is None else rule
        check_instance(rule)
        self._engine = Engine(rule, budget_bytes(memory_gib), Evolution(is_real))
        if not self._netket_solves:
            check_engine(self._engine, self._sampler, psi)
        rule_state = {} if self._netket_solves else first_state(rule, psi.n_parameters)
        self._carried, self._trust = Carried(rule_state, np.full(psi.n_parameters, np.nan)), Trust(float(t0))

    @property
    def rule(self) -> Rule | None:
        """The update rule. None where NetKet does the solves."""
        return None if self._netket_solves else self._engine.rule

    def _sampler_for(self, operator: nk.operator.AbstractOperator, power: float | None) -> StateSampler:
        if power is None and not self._netket_solves and not against_reseeding(self.state, operator):
            return FlatterChains(self.state, operator)
        if power is None or power == 2:
            return own_sampler(self.state, operator)
        return sampler_for(self.state, operator, None, power)


def _default_rule(sums: bool, is_real: bool) -> Rule:
    """Imaginary time damps errors by itself, and allows steps so long that a momentum would diverge."""
    if sums:
        return SR(shift=1e-8)
    return Turning() if is_real else SR()


def _check_options(ode_solver: object, memory_gib: object) -> None:
    cause = f"must be one of netket.experimental.dynamics, such as Heun(dt=0.01), not {ode_solver!r}"
    require(isinstance(ode_solver, nkx.dynamics.AbstractSolver), "ode_solver", cause)
    if memory_gib is not None:
        check_positive(memory_gib, "memory_gib")


def _check_phase(psi: Wavefunction) -> None:
    cause = (
        "no parameter moves its phase, so it cannot evolve in real time; give the model complex parameters"
    )
    require(psi.is_complex and not lacks_phase(psi), "variational_state", cause)
