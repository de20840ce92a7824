"""A call of `run` that is under way: its callbacks, its loggers, and its driver's state.

NetKet's drivers, loggers, callbacks and states have no public interface for this. tests/store/test_resume.py pins each use.
"""

import inspect
import sys
import tarfile
import traceback
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import netket as nk
import optax
from flax.serialization import from_state_dict, to_state_dict
from jaxtyping import Array, PyTree
from netket.callbacks import AbstractCallback
from netket.utils import struct

from srlab.errors import require
from srlab.sampling.chain_states import restore_chains, save_chains
from srlab.store.trees import Tree
from srlab.store.variables import is_library

Driver: TypeAlias = nk.driver.AbstractOptimizationDriver
# They follow the clock or the machine, or only display.
_OUTSIDE = (
    "Timeout",
    "AutoSlurmRequeue",
    "AutoChunkSize",
    "ProgressBarCallback",
    "SaveVariationalState",
    "MLflowLog",
)
_KNOBS = ("diag_shift", "momentum", "proj_reg")  # a callback may turn them, and NetKet does not save them


class _Last(AbstractCallback):
    _act: Callable[[], None] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, act: Callable[[], None]) -> None:
        self._act = act

    def on_step_end(self, step: int, log_data: object, driver: Driver) -> None:
        self._act()


def hamiltonian_of(driver: nk.driver.AbstractDriver) -> nk.operator.AbstractOperator | None:
    return getattr(driver, "_ham", None)


class LiveCall:
    """Of `srlab.VMC`. `NetKetsCall` makes up for what NetKet's own drivers neither tell nor save."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._list, self.n_steps = self._under_way()
        require(self._list is not None, "checkpoint_every", "works only inside a driver's `run`")
        self.callbacks: tuple[AbstractCallback, ...] = self._list.callbacks
        is_alone = not any(isinstance(callback, _Last) for callback in self.callbacks)
        require(is_alone, "checkpoint_every", "only one logger of a driver can have it")
        self.start: int = driver.step_count
        self._first_parts = self._parts()
        self.optimizer_state: optax.OptState = driver._optimizer_state
        self.network: Callable[[PyTree, Array], Array] = driver.state._apply_fun
        self.solver: object = getattr(driver, "_linear_solver", None)

    @property
    def actors(self) -> list[object]:
        """The callbacks that may have a part in a result, as the script passed them."""
        parts = map(_unwrapped, self.callbacks)
        found = [part for part in parts if not (_is_outside(part) or _is_netkets_logger(part))]
        # NetKet observes an empty dict too.
        return [part for part in found if getattr(part, "_observables", True)]

    @property
    def has_loggers(self) -> bool:
        return any(_is_netkets_logger(_unwrapped(callback)) for callback in self.callbacks)

    def refill(self, log: list[tuple[int, dict[str, object]]]) -> None:
        """Gives NetKet's loggers the steps that an earlier process took."""
        for callback in self.callbacks if log else ():
            logger = _unwrapped(callback)
            if isinstance(logger, nk.logging.StateLog):
                _go_on(logger, len(log))
            elif _is_netkets_logger(logger):
                appends = (
                    isinstance(logger, nk.logging.JsonLog)
                    and logger._file_mode == "append"
                    and len(logger.data)
                )
                known = vars(logger)["_old_step"] if appends else -1
                for step, entries in log:
                    if step > known:
                        callback.on_step_end(step, entries, self.driver)

    def after_each_step(self, act: Callable[[], None]) -> None:
        """Once every callback has had its turn, and none has stopped the run."""
        self._list.callbacks = (*self.callbacks, _Last(act))

    def take_no_steps(self) -> None:
        self.driver._target_step = self.driver.step_count

    def replay_clock(self, logged: Callable[[], dict[int, float]]) -> None:
        """By the driver's step, the clock that an earlier process logged."""
        if getattr(self.driver, "_minutes", None):
            self.driver._clock.logged = logged()

    def stopper(self) -> object | None:
        """In `on_run_end`: the callback, or else the driver, that ended the run early."""
        stop = sys.exception()
        if not isinstance(stop, nk.callbacks.StopRun):
            return None
        owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(stop.__traceback__)]
        return next((x for x in self.callbacks if any(x is owner for owner in owners)), self.driver)

    def capture(self, steps_ahead: int = 0) -> Tree:
        """The driver's state dict, and what that leaves out."""
        driver = self.driver
        return {
            "driver": to_state_dict(driver) | {"_step_count": driver.step_count + steps_ahead},
            "samples": getattr(driver.state, "_samples", None),
            "energy": to_state_dict(driver._loss_stats),
            "knobs": {key: float(x) for key in _KNOBS if isinstance(x := getattr(driver, key, None), Real)},
        }

    def restore(self, tree: Tree) -> None:
        """In place, as the script holds the driver, its state and the callbacks."""
        driver, state = self.driver, self.driver.state
        for key, value in tree["knobs"].items():
            if getattr(driver, key) != value:
                setattr(driver, key, value)
        chunk_size, restored = state.chunk_size, from_state_dict(driver, tree["driver"])
        vars(state).update(vars(restored.state))
        vars(driver).update(vars(restored), _variational_state=state)
        state.chunk_size = chunk_size  # it suits this machine
        if tree["samples"] is not None:
            state._samples = tree["samples"]
        driver._loss_stats = tree["energy"] and nk.stats.Stats(**tree["energy"])

    def replaced(self) -> list[str]:
        """What a callback has swapped since the run began, and no checkpoint can hold."""
        now, first = self._parts(), self._first_parts
        return [name for name in now | first if now.get(name) is not first.get(name)]

    def _under_way(self) -> tuple[Any, int]:
        """NetKet's list of the callbacks, and the steps that were asked for."""
        call = self.driver._call
        return (call.callbacks, call.n_steps) if call else (None, 0)

    def _parts(self) -> dict[str, object]:
        driver, rule = self.driver, getattr(self.driver, "rule", None)
        settings = getattr(rule, "__dict__", {})
        return {
            "optimizer": driver.optimizer,
            "Hamiltonian": hamiltonian_of(driver),
            "sampler": getattr(driver.state, "sampler", None),
            "mode": getattr(driver, "_mode", None),
            "rule": type(rule),
            **{f"rule's {key}": x for key, x in settings.items() if key not in ("shift", "momentum")},
            **{key: x for key in _KNOBS if callable(x := getattr(driver, key, None))},
            "preconditioner": getattr(driver, "preconditioner", None),
        }


class NetKetsCall(LiveCall):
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


def _unwrapped(callback: AbstractCallback) -> object:
    """The function or the logger that the script passed, where NetKet has wrapped one."""
    held = {"LegacyCallbackWrapper": "callback", "LegacyLoggerWrapper": "logger"}.get(type(callback).__name__)
    return vars(callback)[held] if held else callback


def _is_outside(part: object) -> bool:
    return type(part).__name__ in _OUTSIDE and is_library(type(part))


def _is_netkets_logger(part: object) -> bool:
    kinds = tuple(
        kind
        for kind in vars(nk.logging).values()
        if isinstance(kind, type) and kind is not nk.logging.AbstractLog
    )
    return isinstance(part, kinds) and not _is_outside(part)


def _go_on(logger: nk.logging.StateLog, n_steps: int) -> None:
    """Its files of those steps are there from before, and it would begin by deleting them."""
    if logger._tar and not logger._init:
        logger._tar_file = tarfile.TarFile(logger._prefix + ".tar", "a")
    logger._init = True
    logger._steps_notsaved += n_steps
    logger._file_step = -(-logger._steps_notsaved // logger._save_every)
