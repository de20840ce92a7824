"""A call's callbacks as part of its run: their code is compared, and what they remember is saved and restored."""

import inspect
from collections import deque
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import netket as nk
import numpy as np

from srlab.store import plain
from srlab.store.call import LiveCall, hamiltonian_of
from srlab.store.digests import Walk
from srlab.store.variables import Variable, instructions, is_library

_KEEPING = ("update", "setdefault", "open", "write", "save", "dump")
_HOOKS = (
    "on_run_start",
    "on_step_start",
    "on_compute_update_start",
    "before_parameter_update",
    "on_step_end",
    "on_run_end",
    "on_run_error",
)


class Callbacks:
    """`settings` has gone over the driver's own."""

    def __init__(self, call: LiveCall, settings: Walk) -> None:
        callbacks, driver = call.actors, call.driver
        self._apart = [driver, driver.state]
        walks = [Walk(self._apart) for _ in callbacks]
        for walk, callback in zip(walks, callbacks, strict=True):
            walk.digest(callback)
        self._counted = [
            callback
            for callback, walk in zip(callbacks, walks, strict=True)
            if not _only_watches(callback, walk)
            or any(walk.may_change(x) for x in (settings, *walks) if x is not walk)
        ]
        if any(isinstance(each, FunctionType) or not is_library(type(each)) for each in self._counted):
            # They may change these in place.
            self._counted += [
                getattr(driver, "rule", None),
                getattr(driver, "preconditioner", None),
                hamiltonian_of(driver),
            ]
        walk, self._code, self._variables = self._walk()
        self._files = walk.files()
        self._first = [Walk().digest(variable.get()) for variable in self._variables]

    def settings(self) -> dict[str, str]:
        found = {"the callbacks or observables": self._code}
        for variable, first in zip(self._variables, self._first, strict=True):
            name = f"the callbacks' `{variable.name}`"
            found[name] = found.get(name, "") + first
        return found

    def memory(self) -> list[object]:
        """Cheap enough for every step."""
        return [plain.copied(variable.get()) for variable in self._variables]

    def stored(self, memory: list[object]) -> dict[str, Any] | None:
        """What has changed, and the files that they name. None if they remember more than plain data."""
        walk, code, _ = self._walk()
        if code != self._code or not plain.is_plain(memory):
            return None
        changed = [index for index, value in enumerate(memory) if Walk().digest(value) != self._first[index]]
        now = walk.files()
        read = {name: content for name, content in self._files.items() if now.get(name) == content}
        return {
            "memory": [[index, plain.encode(memory[index])] for index in changed],
            "read": read,
            "written": {name: _size(name) for name in now if name not in read},
        }

    def accepts(self, stored: dict[str, Any]) -> bool:
        """Whether the files that they read are as they were, and those that they wrote have lost nothing."""
        are_same = all(self._files.get(name) == content for name, content in stored["read"].items())
        return are_same and all(_size(name) >= size for name, size in stored["written"].items())

    def restore(self, stored: dict[str, Any]) -> None:
        for index, value in stored["memory"]:
            variable = self._variables[index]
            variable.set(_refilled(variable.get(), plain.decode(value)))

    def _walk(self) -> tuple[Walk, str, list[Variable]]:
        """The hash leaves out each variable that holds plain data."""
        found: dict[object, Variable] = {}

        def takes(variable: Variable) -> bool:
            if is_taken := plain.is_plain(variable.get()):
                found.setdefault(variable.place, variable)
            return is_taken

        walk = Walk(self._apart, takes)
        code = walk.digest(self._counted)
        walk.texts.update(value for variable in found.values() if isinstance(value := variable.get(), str))
        return walk, code, list(found.values())


def _size(name: str) -> int:
    return Path(name).stat().st_size if Path(name).is_file() else -1


def _refilled(old: Any, new: Any) -> Any:
    """In place where it can be, as the script may hold the same list under another name."""
    if (
        isinstance(old, np.ndarray)
        and isinstance(new, np.ndarray)
        and (old.shape, old.dtype) == (new.shape, new.dtype)
    ):
        old[...] = new
    elif isinstance(old, dict) and isinstance(new, dict):
        items = {key: _refilled(old.get(key), item) for key, item in new.items()}
        old.clear()
        old.update(items)
    elif isinstance(old, list | deque) and isinstance(new, list):
        old.clear()
        old.extend(new)
    elif isinstance(old, set) and isinstance(new, set):
        old.clear()
        old.update(new)
    else:
        return new
    return old


def _only_watches(callback: object, walk: Walk) -> bool:
    """Whether it never touches the driver or stops the run, and keeps nothing of the log."""
    if walk.met_apart or walk.words & {"StopRun", "RunFinished"}:
        return False
    if isinstance(callback, FunctionType):
        keeps = walk.changeable or walk.met_store or any(word.startswith(_KEEPING) for word in walk.words)
        return _uses_only(callback.__code__, 1 if keeps else 2) and _returns_true(callback.__code__)
    kind: Any = type(callback)
    base = nk.callbacks.AbstractCallback
    # One that acts on a computed update may reject the step.
    if not issubclass(kind, base) or kind.on_compute_update_end is not base.on_compute_update_end:
        return False
    hooks = [getattr(kind, name) for name in _HOOKS]
    return all(isinstance(hook, FunctionType) and _uses_only(hook.__code__, 2) for hook in hooks)


def _uses_only(code: CodeType, n_first: int) -> bool:
    """Of its arguments."""
    n_arguments = code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & inspect.CO_VARARGS)
    later = set(code.co_varnames[min(n_first, code.co_argcount) : n_arguments])
    used = {name for step in instructions(code) if "FAST" in step.opname for name in np.ravel(step.argval)}
    return not later & (used | set(code.co_cellvars))


def _returns_true(code: CodeType) -> bool:
    """On every path, as `return True` and `return anything or True` do."""
    steps = instructions(code)
    for before, step in pairwise(steps):
        if step.opname == "RETURN_CONST" and step.argval is not True:
            return False
        jumps = [jump.opname for jump in steps if "JUMP" in jump.opname and jump.argval == step.offset]
        if step.opname == "RETURN_VALUE" and not (
            before.argval is True and all("IF_TRUE" in jump for jump in jumps)
        ):
            return False
    return True
