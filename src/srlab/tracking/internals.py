"""All that resuming needs of NetKet beyond its public interface. tests/tracking/test_resume.py pins each use."""

import inspect
import sys
import traceback
from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

import netket as nk
from flax.serialization import from_state_dict, to_state_dict
from jaxtyping import Array, PyTree
from netket.callbacks import AbstractCallback
from netket.utils import struct

from srlab.errors import require
from srlab.sampling.chain_states import restore_chains, save_chains
from srlab.tracking.trees import Tree

Driver: TypeAlias = nk.driver.AbstractOptimizationDriver
_COUNTING = (nk.callbacks.EarlyStopping, nk.callbacks.ConvergenceStopping, nk.callbacks.InvalidLossStopping)
_KNOBS = ("diag_shift", "momentum", "proj_reg")  # a callback may turn them, and NetKet does not save them


class _Last(AbstractCallback):
    _act: Callable[[], None] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, act: Callable[[], None]) -> None:
        self._act = act

    def on_step_end(self, step: int, log_data: object, driver: Driver) -> None:
        self._act()


class Loop:
    """The call of `driver.run` that is under way."""

    def __init__(self, driver: Driver) -> None:
        self.driver, frame = driver, inspect.currentframe()
        while frame and frame.f_code is not nk.driver.AbstractDriver.run.__code__:
            frame = frame.f_back
        require(frame, "checkpoint_every", "works only inside a driver's `run`")
        assert frame is not None
        self._list = frame.f_locals["callbacks"]  # NetKet shows a callback none of the others
        self.callbacks: tuple[AbstractCallback, ...] = self._list.callbacks
        is_alone = not any(isinstance(callback, _Last) for callback in self.callbacks)
        require(is_alone, "checkpoint_every", "only one logger of a driver can have it")
        self.start: int = driver.step_count
        self.n_steps: int = driver._target_step - self.start
        self._first_parts = self._parts()

    def after_each_step(self, act: Callable[[], None]) -> None:
        """Once every callback has had its turn, and none has stopped the run."""
        self._list.callbacks = (*self.callbacks, _Last(act))

    def take_no_steps(self) -> None:
        self.driver._target_step = self.driver.step_count

    def stopper(self) -> object | None:
        """In `on_run_end`: the callback, or else the driver, that ended the run early."""
        stop = sys.exception()
        if not isinstance(stop, nk.callbacks.StopRun):
            return None
        owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(stop.__traceback__)]
        return next((x for x in self.callbacks if any(x is owner for owner in owners)), self.driver)

    def capture(self, steps_ahead: int = 0) -> Tree:
        """The driver's state dict, and what that leaves out."""
        driver, state = self.driver, self.driver.state
        saved = to_state_dict(driver) | {"_step_count": driver.step_count + steps_ahead}
        if hasattr(state, "sampler_state"):  # NetKet would save the chains from before the samples in hand
            saved["state"]["sampler_state"] = save_chains(state.sampler_state)
        solver = getattr(driver, "preconditioner", None)
        guess = getattr(solver, "x0", None) if getattr(solver, "solver_restart", False) else None
        return {
            "driver": saved,
            "samples": getattr(state, "_samples", None),
            "energy": to_state_dict(driver._loss_stats),
            "guess": to_state_dict(guess),
            "knobs": {key: float(x) for key in _KNOBS if isinstance(x := getattr(driver, key, None), Real)},
            "stoppers": {key: to_state_dict(callback) for key, callback in self._stoppers().items()},
            "observed": {key: callback._last_step for key, callback in self._observers().items()},
        }

    def restore(self, tree: Tree) -> None:
        """In place, as the script holds the driver, its state and the callbacks."""
        driver, state = self.driver, self.driver.state
        for key, value in tree["knobs"].items():
            if getattr(driver, key) != value:
                setattr(driver, key, value)
        chunk_size, restored = state.chunk_size, from_state_dict(driver, tree["driver"])
        if chains := tree["driver"]["state"].get("sampler_state"):
            restored.state.sampler_state = restore_chains(state.sampler_state, chains)
        vars(state).update(vars(restored.state))
        vars(driver).update(vars(restored), _variational_state=state)
        state.chunk_size = chunk_size  # it suits this machine
        if tree["samples"] is not None:
            state._samples = tree["samples"]
        driver._loss_stats = tree["energy"] and nk.stats.Stats(**tree["energy"])
        if tree["guess"] is not None:
            driver.preconditioner.x0 = from_state_dict(state.parameters, tree["guess"])
        for key, callback in self._stoppers().items():
            if key in tree["stoppers"]:
                vars(callback).update(vars(from_state_dict(callback, tree["stoppers"][key])))
        for key, callback in self._observers().items():
            callback._last_step = tree["observed"].get(key, callback._last_step)

    def replaced(self) -> list[str]:
        """What a callback has swapped since the run began, and no checkpoint can hold."""
        return [name for name, part in self._parts().items() if part is not self._first_parts.get(name)]

    def _parts(self) -> dict[str, object]:
        driver, rule = self.driver, getattr(self.driver, "rule", None)
        settings = getattr(rule, "__dict__", {})
        return {
            "optimizer": driver.optimizer,
            "Hamiltonian": hamiltonian_of(driver),
            "sampler": getattr(driver.state, "sampler", None),
            "rule": type(rule),
            **{f"rule's {key}": x for key, x in settings.items() if key not in ("shift", "momentum")},
        }

    def _stoppers(self) -> dict[str, AbstractCallback]:
        found = [callback for callback in self.callbacks if type(callback) in _COUNTING]
        return {f"{type(callback).__name__} {i}": callback for i, callback in enumerate(found)}

    def _observers(self) -> dict[str, AbstractCallback]:
        """They count `step_size` from the step last observed."""
        found = [callback for callback in self.callbacks if type(callback).__name__ == "ObservableCallback"]
        return {str(i): callback for i, callback in enumerate(found)}


def unwrapped(callback: object) -> object:
    """The function that the script passed, where NetKet has wrapped one."""
    return vars(callback)["callback"] if type(callback).__name__ == "LegacyCallbackWrapper" else callback


def hamiltonian_of(driver: Driver) -> nk.operator.AbstractOperator:
    return driver._ham


def optimizer_state_of(driver: Driver) -> PyTree:
    return driver._optimizer_state


def solver_of(driver: Driver) -> object:
    return getattr(driver, "_linear_solver", None)


def network_of(state: nk.vqs.VariationalState) -> Callable[[PyTree, Array], Array]:
    return state._apply_fun
