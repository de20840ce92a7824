"""The NetKet driver."""

from functools import partial
from typing import Any

import jax
import netket as nk
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree
from netket.utils import struct

from srlab.devices import to_host
from srlab.errors import require
from srlab.memory import Footprint, budget_bytes
from srlab.regression.backends import Backend, default_backend
from srlab.sampling.state import StateSource
from srlab.sampling.wavefunction import count_coordinates, flatten, unflatten
from srlab.stepping import take_step
from srlab.updates import SR
from srlab.updates.contract import check_instance, first_state
from srlab.updates.rule import Rule, State
from srlab.updates.settings import check_positive


@partial(jax.jit, static_argnums=0)
def _preview(
    update: optax.TransformUpdateFn,
    optimizer_state: optax.OptState,
    params: PyTree,
    direction: Float[Array, "P"],
) -> Float[Array, "P"]:
    return flatten(update(unflatten(params, direction), optimizer_state, params)[0])


class VMC(nk.driver.AbstractOptimizationDriver):
    """Ground-state search with an srlab update rule. It runs, logs and calls back as any NetKet driver.

        parameters <- parameters + optimizer(the rule's direction)

    A rule's first batch is `variational_state.samples`. Further batches come from independent chains
    that persist between steps. Each step logs `Energy` and, under `sr`, the shifts, weights, update
    norm and seconds per phase.

    Args:
        hamiltonian: any discrete NetKet operator.
        optimizer: any Optax optimizer; `optax.sgd` gives the usual SR.
        variational_state: a `netket.vqs.MCState`.
        rule: `SR()` by default, or `SPRING`, `BaggedSR`, `MSSR`, `AutoSR` or a `Rule` of your own.
        memory_gib: the budget of one accelerator, or on a CPU of the process. By default it is all that JAX may
            allocate on the accelerator, or three quarters of the machine's memory.
        precision: "mixed" evaluates local energies in single precision.

    Example:
        rule = srlab.SR(shift=1e-2)
        driver = srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=rule)
        log = nk.logging.RuntimeLog()
        driver.run(3, out=log)
        print(log["Energy"].Mean[-1], log["sr"]["update_norm"].values[-1])
    """

    _rule: Rule = struct.field(pytree_node=False, serialize=False)
    _source: StateSource = struct.field(pytree_node=False, serialize=False)
    _budget: int = struct.field(pytree_node=False, serialize=False)
    _backend: Backend = struct.field(pytree_node=False, serialize=False)
    _summary: dict[str, float] = struct.field(pytree_node=False, serialize=False)
    _rule_state: State = struct.field(pytree_node=True, serialize=True)
    _next_rule_state: State = struct.field(pytree_node=True, serialize=False)

    def __init__(
        self,
        hamiltonian: nk.operator.DiscreteOperator,
        optimizer: optax.GradientTransformation,
        *,
        variational_state: nk.vqs.MCState,
        rule: Rule | None = None,
        memory_gib: float | None = None,
        precision: str = "double",
    ) -> None:
        rule = SR() if rule is None else rule
        check_instance(rule)
        require(
            precision in ("double", "mixed"), "precision", f"must be 'double' or 'mixed', not {precision!r}"
        )
        if memory_gib is not None:
            check_positive(memory_gib, "memory_gib")
        source = StateSource(variational_state, hamiltonian, lead=True, mixed=precision == "mixed")
        super().__init__(variational_state, optimizer, minimized_quantity_name="Energy")
        self._rule, self._source, self._budget, self._summary = rule, source, budget_bytes(memory_gib), {}
        psi, self._backend = source.wavefunction(), default_backend()
        rows = source.n_samples * psi.n_channels * (rule.n_batches if rule.pools_batches else 1)
        Footprint(rows, psi.n_parameters, self._budget, rule.diagonalises).check("memory_gib")
        self._rule_state = self._next_rule_state = first_state(rule, psi.n_parameters)

    def compute_loss_and_update(self) -> tuple[nk.stats.Stats, PyTree]:
        self._source.vstate = self.state  # restoring a serialised driver replaces its state
        taken = take_step(
            self._rule,
            self._rule_state,
            self._source.wavefunction(),
            self._source,
            budget=self._budget,
            index=self.step_count,
            displacement=self._displacement,
            backend=self._backend,
        )
        self._next_rule_state = taken.state
        self._summary = taken.update.summary() | {f"seconds/{k}": v for k, v in taken.seconds.items()}
        loss = nk.stats.statistics(taken.batch.local_energies)
        return loss, unflatten(self.state.parameters, taken.update.direction)

    def update_parameters(self, dp: PyTree) -> None:
        super().update_parameters(dp)
        self._rule_state = self._next_rule_state  # only now, as a callback may reject a step

    def __process_deserialization_state__(self, state: dict[str, Any]) -> dict[str, Any]:
        state = super().__process_deserialization_state__(state)
        fresh = first_state(self._rule, count_coordinates(self.state.parameters))
        return state | {"_rule_state": fresh | state["_rule_state"]}  # a rule may have grown since

    def _displacement(self, direction: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P"]:
        return to_host(
            _preview(self.optimizer.update, self._optimizer_state, self.state.parameters, direction)
        )

    def _log_additional_data(self, log_dict: dict[str, Any]) -> None:
        super()._log_additional_data(log_dict)
        log_dict["sr"] = {key.replace("/", "_"): value for key, value in self._summary.items()}
