"""The NetKet driver."""

from functools import partial
from typing import Any

import jax
import netket as nk
import numpy as np
from netket.utils import struct

from srlab.devices import to_host
from srlab.errors import InputError, require
from srlab.memory import Footprint, budget_bytes
from srlab.regression.backends import Backend, default_backend
from srlab.sampling.state import StateSource
from srlab.sampling.wavefunction import count_coordinates, flatten, unflatten
from srlab.stepping import take_step
from srlab.updates import SR
from srlab.updates.rule import Rule, is_number


@partial(jax.jit, static_argnums=0)
def _preview(update: Any, optimizer_state: Any, params: Any, direction: jax.Array) -> jax.Array:
    return flatten(update(unflatten(params, direction), optimizer_state, params)[0])


class VMC(nk.driver.AbstractOptimizationDriver):
    """Ground-state search with an srlab update rule. It runs, logs and calls back as any NetKet driver.

    A rule's first batch is `variational_state.samples`. Further batches come from independent chains
    that persist between steps. Each step logs `Energy` and, under `sr`, the shifts, weights, update
    norm and seconds per phase.

    Args:
        hamiltonian: any discrete NetKet operator.
        optimizer: any Optax optimizer; `optax.sgd` gives the usual SR.
        variational_state: a `netket.vqs.MCState`.
        rule: `SR()` by default, or `SPRING`, `BaggedSR`, `MSSR` or `AutoSR`.
        memory_gib: the budget; three quarters of the machine's memory by default.
        precision: "mixed" evaluates local energies in single precision.
    """

    _rule: Rule = struct.field(pytree_node=False, serialize=False)
    _source: StateSource = struct.field(pytree_node=False, serialize=False)
    _budget: int = struct.field(pytree_node=False, serialize=False)
    _backend: Backend = struct.field(pytree_node=False, serialize=False)
    _summary: Any = struct.field(pytree_node=False, serialize=False)
    _rule_state: Any = struct.field(pytree_node=True, serialize=True)
    _next_rule_state: Any = struct.field(pytree_node=True, serialize=False)

    def __init__(
        self,
        hamiltonian: Any,
        optimizer: Any,
        *,
        variational_state: Any,
        rule: Rule | None = None,
        memory_gib: float | None = None,
        precision: str = "double",
    ) -> None:
        rule = SR() if rule is None else rule
        if not isinstance(rule, Rule):
            raise InputError(f"rule must be an instance such as srlab.SR(shift=1e-4), not {rule!r}")
        require(
            precision in ("double", "mixed"), "precision", f"must be 'double' or 'mixed', not {precision!r}"
        )
        valid = memory_gib is None or (is_number(memory_gib) and 0 < memory_gib < np.inf)
        require(valid, "memory_gib", f"must be a positive number, not {memory_gib!r}")
        source = StateSource(variational_state, hamiltonian, lead=True, mixed=precision == "mixed")
        super().__init__(variational_state, optimizer, minimized_quantity_name="Energy")
        self._rule, self._source, self._budget, self._summary = rule, source, budget_bytes(memory_gib), {}
        psi, self._backend = source.wavefunction(), default_backend()
        rows = source.n_samples * psi.n_channels
        Footprint(rows, psi.n_parameters, self._budget, rule.diagonalises).check("memory_gib")
        self._rule_state = self._next_rule_state = rule.initial_state(psi.n_parameters)

    def compute_loss_and_update(self) -> tuple[Any, Any]:
        self._source.vstate = self.state  # restoring a serialised driver replaces its state
        taken = take_step(
            self._rule,
            jax.tree.map(np.asarray, self._rule_state),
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

    def update_parameters(self, dp: Any) -> None:
        super().update_parameters(dp)
        self._rule_state = self._next_rule_state  # only now, as a callback may reject a step

    def __process_deserialization_state__(self, state: dict[str, Any]) -> dict[str, Any]:
        state = super().__process_deserialization_state__(state)
        fresh = self._rule.initial_state(count_coordinates(self.state.parameters))
        return state | {"_rule_state": fresh | state["_rule_state"]}  # a rule may have grown since

    def _displacement(self, direction: np.ndarray) -> np.ndarray:
        return to_host(
            _preview(self.optimizer.update, self._optimizer_state, self.state.parameters, direction)
        )

    def _log_additional_data(self, log_dict: dict[str, Any]) -> None:
        super()._log_additional_data(log_dict)
        log_dict["sr"] = {key.replace("/", "_"): value for key, value in self._summary.items()}
