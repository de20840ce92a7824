"""All that tracking and resuming need of the internals of NetKet's own drivers. tests/store/test_resume.py pins each use."""

import inspect
from collections.abc import Callable
from typing import Any

import netket as nk
import optax
from flax.serialization import from_state_dict, to_state_dict

from srlab.sampling.chain_states import restore_chains, save_chains
from srlab.store.call import LiveCall
from srlab.store.trees import Tree


def hamiltonian_of(driver: nk.driver.AbstractDriver) -> nk.operator.AbstractOperator | None:
    return getattr(driver, "_ham", None)


class NetKetsCall(LiveCall):
    @property
    def hamiltonian(self) -> nk.operator.AbstractOperator:
        return self.driver._ham

    @property
    def optimizer_state(self) -> optax.OptState:
        return self.driver._optimizer_state

    @property
    def solver(self) -> object:
        return getattr(self.driver, "_linear_solver", None)

    def take_no_steps(self) -> None:
        self.driver._target_step = self.driver.step_count

    def replay_clock(self, logged: Callable[[], dict[int, float]]) -> None:
        """They have none."""

    def capture(self, steps_ahead: int = 0) -> Tree:
        tree, state = super().capture(steps_ahead), self.driver.state
        if hasattr(state, "sampler_state"):  # NetKet would save the chains from before the samples in hand
            tree["driver"]["state"]["sampler_state"] = save_chains(state.sampler_state)
        solver = getattr(self.driver, "preconditioner", None)
        guess = getattr(solver, "x0", None) if getattr(solver, "solver_restart", False) else None
        return tree | {"guess": to_state_dict(guess)}

    def restore(self, tree: Tree) -> None:
        state = self.driver.state
        own_chains = getattr(state, "sampler_state", None)
        super().restore(tree)
        if chains := tree["driver"]["state"].get("sampler_state"):
            state.sampler_state = restore_chains(own_chains, chains)
        if tree["guess"] is not None:
            self.driver.preconditioner.x0 = from_state_dict(state.parameters, tree["guess"])

    def _under_way(self) -> tuple[Any, int]:
        """NetKet shows a callback none of the others."""
        frame = inspect.currentframe()
        while frame and frame.f_code is not nk.driver.AbstractDriver.run.__code__:
            frame = frame.f_back
        if frame is None:
            return None, 0
        return frame.f_locals["callbacks"], self.driver._target_step - self.driver.step_count

    def _parts(self) -> dict[str, object]:
        return super()._parts() | {"preconditioner": getattr(self.driver, "preconditioner", None)}
