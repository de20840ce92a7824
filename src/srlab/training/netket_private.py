"""All that the drivers need of NetKet beyond its public interface. The tests in tests/training/ hold NetKet to it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import netket as nk
import netket.experimental as nkx
import optax
from jaxtyping import PyTree
from netket._src.callbacks.auto_chunk_size import get_forward_operator
from netket.experimental.driver.tdvp_common import odefun
from netket.utils import struct

from srlab.sampling.chain_states import Stored
from srlab.sampling.state_samplers import StateSampler
from srlab.training import saving

unsaved = partial(struct.field, pytree_node=False, serialize=False)


class _Saved(nk.driver.AbstractDriver):
    """A driver that is serialised with its sampler's chains, and has a say in the rest."""

    _sampler: StateSampler = unsaved()
    _last_applied: int | None = unsaved(default=None)  # the index of this run's last whole step

    def _streams(self) -> StateSampler:
        self._sampler.vstate = self.state  # restoring a serialised driver replaces its state
        return self._sampler

    def _amend_saved(self, stored: Stored) -> Stored:
        """Given what NetKet would store."""
        return stored

    def _prepare_stored(self, stored: Stored) -> Stored:
        """What NetKet is to restore from."""
        return stored

    def _finish_restoring(self, stored: Stored) -> None:
        """Called on the new driver, a shallow copy of the one restored into."""
        raise NotImplementedError

    @classmethod
    def _to_flax_state_dict(cls, skipped: tuple[str, ...], driver: Self) -> Stored:
        stored = driver._amend_saved(super()._to_flax_state_dict(skipped, driver))
        if driver._last_applied == driver.step_count:  # NetKet counts a step only after `on_step_end`
            stored["_step_count"] = driver.step_count + 1
        return saving.with_chains(stored, driver._streams())

    @classmethod
    def _from_flax_state_dict(cls, skipped: tuple[str, ...], driver: Self, stored: Stored) -> Self:
        prepared = saving.without_chains(driver._prepare_stored(stored), driver.state)
        restored = super()._from_flax_state_dict(skipped, driver, prepared)
        restored._sampler, restored._last_applied = copy.copy(restored._sampler), None
        restored._finish_restoring(stored)
        saving.restore(stored, restored._streams())
        return restored


class Driver(_Saved, nk.driver.AbstractOptimizationDriver):
    """An optimisation with a `hamiltonian`."""

    @property
    def _ham(self) -> nk.operator.AbstractOperator:
        """NetKet's drivers have no other name for it, so scripts use this one."""
        return self.hamiltonian

    @_ham.setter
    def _ham(self, hamiltonian: nk.operator.AbstractOperator) -> None:
        self.hamiltonian = hamiltonian

    def _state_of_optimizer(self) -> optax.OptState:
        return self._optimizer_state

    def _replace_optimizer_state(self, state: optax.OptState) -> None:
        self._optimizer_state = state


@get_forward_operator.dispatch
def _operator_for_auto_chunk_size(driver: Driver):  # type: ignore[no-untyped-def]  # plum would convert the result
    return driver.hamiltonian


@dataclass(frozen=True)
class _Product:
    apply: Callable[[PyTree], PyTree]

    def __matmul__(self, vector: PyTree) -> PyTree:
        return self.apply(vector)


class Evolver(_Saved, nkx.TDVP):
    """NetKet's loop and integrators, around an equation of motion of our own."""

    def _velocity(self, t: float, parameters: PyTree) -> PyTree:
        raise NotImplementedError

    def _netkets_velocity(self, t: float, parameters: PyTree, stage: int) -> PyTree:
        equation = odefun.invoke(type(self.state), nkx.TDVP, object, object)
        return equation(self.state, self, t, parameters, stage=stage)

    def _report(self, energy: nk.stats.Stats, times_s: Callable[[PyTree], PyTree] | None) -> None:
        """What the loop logs and, if given, the product with S that `error_norm="qgt"` takes."""
        self._loss_stats = energy
        if times_s:
            self._last_qgt = _Product(times_s)


@odefun.dispatch
def _own_equation(state: nk.vqs.MCState | nk.vqs.FullSumState, driver: Evolver, t, w, *, stage=0):  # type: ignore[no-untyped-def]
    return driver._velocity(t, w)
