"""All that the driver needs of NetKet beyond its public interface. The tests in tests/training/ hold NetKet to it."""

from typing import Self

import netket as nk
import optax
from netket._src.callbacks.auto_chunk_size import get_forward_operator

from srlab.sampling.chain_states import Stored


class Driver(nk.driver.AbstractOptimizationDriver):
    """A driver with a `hamiltonian`, and a say in how it is serialised."""

    def _amend_saved(self, stored: Stored) -> Stored:
        """Given what NetKet would store."""
        raise NotImplementedError

    def _prepare_stored(self, stored: Stored) -> Stored:
        """What NetKet is to restore from."""
        raise NotImplementedError

    def _finish_restoring(self, stored: Stored) -> None:
        """Called on the new driver, a shallow copy of the one restored into."""
        raise NotImplementedError

    @classmethod
    def _to_flax_state_dict(cls, skipped: tuple[str, ...], driver: Self) -> Stored:
        return driver._amend_saved(super()._to_flax_state_dict(skipped, driver))

    @classmethod
    def _from_flax_state_dict(cls, skipped: tuple[str, ...], driver: Self, stored: Stored) -> Self:
        restored = super()._from_flax_state_dict(skipped, driver, driver._prepare_stored(stored))
        restored._finish_restoring(stored)
        return restored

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
