"""Hashes of what objects hold and what their code does. They are the same in every process.

The user's own code counts by its bytecode and by all that it reads, through any number of modules. A library counts by
its version. A value that cannot be read, such as a generator, is like no other.
"""

import dataclasses
import hashlib
import inspect
import io
import logging
import os
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from numbers import Complex
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType

import jax
import netket as nk
import numpy as np
from tqdm import tqdm

from srlab.redaction import conceal
from srlab.store.formats import fingerprint
from srlab.store.operators import content_digest, space_of, terms_digest
from srlab.store.variables import Variable, instructions, is_library, variables

_STORES = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
_WORKING = ("x0", "info", "_lhs")  # what a preconditioner keeps of its last solve
_INERT = (logging.Logger, tqdm, type(threading.Lock()), type(threading.RLock()), jax.Device)
# Stored hashes name srlab's classes by these packages. A class that moves must keep its hash, or no script would resume.
_STORED_AS = {
    "srlab.rules": "srlab.updates",
    "srlab.training": "srlab.driver",
    "srlab.physics.networks": "srlab.models",
    "srlab.physics": "srlab.systems",
}


class Walk:
    """Hashes values, and notes what it met on the way.

    It does not enter the objects in `apart`, nor a variable that `takes` accepts.
    """

    def __init__(
        self, apart: Iterable[object] = (), takes: Callable[[Variable], bool] = lambda _: False
    ) -> None:
        self._apart, self._takes = {id(value) for value in apart}, takes
        self._known: dict[int, tuple[object, str]] = {}  # held, so that each id stays its own
        self.words: set[str] = set()  # the names in the user's code
        self.texts: set[str] = set()
        self.changeable: dict[int, object] = {}  # objects, by id
        self.variables: dict[object, Variable] = {}  # by place
        self.met_apart = False
        self.met_store = False  # code that assigns to anything but its own variables

    def digest(self, value: object) -> str:
        try:
            outline = self._outline(value)
        except Exception:  # what cannot be compared is like nothing else
            return uuid.uuid4().hex
        reads_environment = {"environ", "getenv"} & self.words
        names = sorted(self.texts & set(os.environ)) if reads_environment else []
        return fingerprint([outline, [conceal(os.environ[name]) for name in names]])

    def may_change(self, other: "Walk") -> bool:
        """Whether the code met here can reach anything that the other's values hold or read."""
        shares_variables = self.met_store and self.variables.keys() & other.variables.keys()
        reached = {*other.changeable, *(id(variable.owner) for variable in other.variables.values())}
        return bool(shares_variables or self.changeable.keys() & reached)

    def files(self) -> dict[str, str]:
        """A hash of each file that some text among the values names."""
        found = {}
        for word in self.texts:
            with suppress(OSError, ValueError):
                if Path(word).is_file():
                    status = Path(word).stat()
                    found[word] = _file_digest(Path(word).resolve(), status.st_mtime_ns, status.st_size)
        return found

    def _outline(self, value: object) -> object:
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str | PurePath):
            self.texts.add(str(value))
            return conceal(str(value))
        if isinstance(value, Complex):
            return str(value) if isinstance(value, int) and abs(value) > 2**53 else str(complex(value))
        if id(value) in self._apart:
            self.met_apart = True
            return "apart"
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            self._known[id(value)] = value, fingerprint(self._contents(value))
        return self._known[id(value)][1]

    def _contents(self, value: object) -> object:
        if isinstance(value, list | dict | set | deque | np.ndarray):
            self.changeable[id(value)] = value
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            return _array(value)
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, set | frozenset):
            return sorted(str(self._outline(item)) for item in value)
        if isinstance(value, dict | MappingProxyType):
            return [
                [self._outline(key), self._variable(Variable(str(key), value, key))] for key in list(value)
            ]
        if isinstance(value, list | tuple | deque):
            return list(map(self._outline, value))
        if isinstance(value, CodeType | FunctionType | BuiltinFunctionType | type | ModuleType):
            return self._code(value)
        if isinstance(value, nk.operator.AbstractOperator) and (terms := terms_digest(value)):
            return [terms, self._outline(value.hilbert)]
        parts = self._of_netket(value) or self._of_other(value)
        if parts is not None:
            return [self._outline(type(value)), *map(self._outline, parts)]
        held, working = vars(value), _WORKING if isinstance(value, nk.optimizer.LinearPreconditioner) else ()
        attributes = {
            key: self._variable(Variable(key, held, key))
            for key in sorted(set(held) - set(working))
            if _is_setting(key)
        }
        return [self._outline(type(value)), attributes]

    def _variable(self, variable: Variable) -> object:
        self.variables[variable.place] = variable
        return "taken" if self._takes(variable) else self._outline(variable.get())

    def _code(self, value: CodeType | FunctionType | BuiltinFunctionType | type | ModuleType) -> object:
        if isinstance(value, CodeType):
            self.words.update(value.co_names)
            self.met_store |= any(step.opname in _STORES for step in instructions(value))
            arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            return [
                value.co_code.hex(),
                value.co_exceptiontable.hex(),
                value.co_names,
                arguments,
                self._outline(value.co_consts),
            ]
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        is_own = not (isinstance(value, BuiltinFunctionType) or is_library(value))
        name = (
            []
            if is_own
            else [
                _as_stored(module),
                getattr(value, "__qualname__", ""),
                _version(str(module).partition(".")[0]),
            ]
        )
        if isinstance(value, FunctionType):
            read = [self._variable(variable) for variable in variables(value)]
            return [
                name or self._outline(value.__code__),
                read,
                self._outline((value.__defaults__, value.__kwdefaults__)),
            ]
        if isinstance(value, BuiltinFunctionType):  # which may be a list's `append`
            return [name, self._outline(value.__self__)]
        if not is_own:
            return name
        members = {key: item for key, item in vars(value).items() if _is_behaviour(key, item)}
        return self._outline([members, getattr(value, "__bases__", ())])

    def _of_netket(self, value: object) -> list[object]:
        """Its objects fill caches as they are used."""
        if isinstance(value, nk.operator.DiscreteJaxOperator) and is_library(type(value)):
            parts = getattr(value, "operators", ())  # of a sum or a product, whose leaves may hide their own
            return [content_digest(value), parts, jax.tree.leaves(value)]
        if isinstance(value, nk.hilbert.DiscreteHilbert):
            return [space_of(value), getattr(value, "constraint", None), getattr(value, "subspaces", None)]
        if isinstance(value, nk.graph.AbstractGraph):
            return [value.n_nodes, value.edges(return_color=True), getattr(value, "positions", None)]
        if isinstance(value, nk.vqs.VariationalState):
            return [value.model, value.variables]
        is_saved_apart = isinstance(value, nk.driver.AbstractDriver | nk.logging.AbstractLog)
        return ["saved apart"] if is_saved_apart and is_library(type(value)) else []

    def _of_other(self, value: object) -> list[object] | None:
        """None if its attributes are all that there is to it."""
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, _INERT) or (inspect.isdatadescriptor(value) and not isinstance(value, property)):
            return []
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, io.IOBase):  # what was written to a file that each start empties is memory too
            is_emptied = "w" in getattr(value, "mode", "") and not value.closed and value.seekable()
            self.changeable[id(value)] = value
            return [value.tell() if is_emptied and value not in (sys.stdout, sys.stderr) else None]
        if callable(value) and hasattr(value, "__wrapped__"):  # as by jax.jit
            return [inspect.unwrap(value)]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        self.changeable[id(value)] = value
        if dataclasses.is_dataclass(value) and is_library(type(value)):
            return [[getattr(value, field.name, None) for field in dataclasses.fields(value)]]
        if getattr(value, "__dict__", None) and not any(
            vars(kind).get("__slots__") for kind in type(value).__mro__
        ):
            return None
        reduced = value.__reduce_ex__(4)  # all that a pickle would hold
        return (
            [reduced] if isinstance(reduced, str) else [*reduced[1:3], *(list(x or ()) for x in reduced[3:5])]
        )


def digest(value: object) -> str:
    """With the files that it names."""
    walk = Walk()
    return fingerprint([walk.digest(value), sorted(walk.files().values())])


def settings_of(sampler: object) -> object:
    """Without the sizes that only suit a machine, or are compared apart."""
    held = getattr(sampler, "__dict__", {})
    return [
        type(sampler),
        {key: held[key] for key in held if _is_setting(key) and key not in ("chunk_size", "n_chains")},
    ]


def _as_stored(module: str) -> str:
    for now, stored in _STORED_AS.items():
        if f"{module}.".startswith(f"{now}."):
            return stored + module.removeprefix(now)
    return module


def _is_setting(key: str) -> bool:
    return key != "_hash" and not key.endswith("_cache") and not key.startswith("_pytree__")


def _is_behaviour(key: str, member: object) -> bool:
    """Of a class or a module: not what Python or a base class keeps there about it."""
    if key.startswith("__"):
        return isinstance(member, FunctionType) and not member.__code__.co_qualname.startswith(
            "__create_fn__"
        )
    return not key.startswith(("_abc_", "_pytree__"))


def _array(value: np.ndarray | jax.Array) -> object:
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return [array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest()]


@cache
def _file_digest(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@cache
def _version(package: str) -> str:
    """srlab's rules have revisions instead. A package without a version counts by its source."""
    module = sys.modules.get(package)
    if package == "srlab" or package in sys.stdlib_module_names or module is None:
        return ""
    if version := vars(module).get("__version__"):
        return str(version)
    files = [
        file for folder in getattr(module, "__path__", ()) for file in sorted(Path(folder).rglob("*.py"))
    ]
    return fingerprint([_file_digest(file) for file in files or [Path(str(module.__file__))]])
