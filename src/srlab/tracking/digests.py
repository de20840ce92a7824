"""Hashes of what objects hold and functions compute. They are the same in every process."""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Complex
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import netket as nk
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from srlab.tracking.formats import fingerprint

_DEEPEST = 8
_LIBRARIES = ("flax", "jax", "netket", "numpy", "optax", "scipy", "srlab")
_PROBES, _PROBES_AT_ONCE = 128, 16


def digest(value: object) -> str:
    return fingerprint(_outline(value, _DEEPEST))


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def attributes(value: object) -> dict[str, object]:
    """A library keeps its caches in private attributes. A user may keep settings there, or on the class."""
    if dataclasses.is_dataclass(value) and _is_library(type(value)):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    own = dict(getattr(value, "__dict__", {}))
    if _is_library(type(value)):
        return {key: item for key, item in own.items() if not key.startswith("_")}
    for kind in type(value).__mro__:
        if not _is_library(kind):
            shared = {key: item for key, item in vars(kind).items() if not key.startswith("_")}
            slots = {key: getattr(value, key, None) for key in getattr(kind, "__slots__", ())}
            own = {key: item for key, item in shared.items() if not hasattr(item, "__get__")} | slots | own
    return own


def variables(function: FunctionType) -> dict[str, object]:
    """What it reads from around it. Of an object or a dict, such as a script's arguments, only what it names."""
    found: dict[str, object] = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    if not _is_library(function):
        words = set(_words(function.__code__))
        found |= {name: value for name, value in function.__globals__.items() if name in words}
        for name, value in list(found.items()):
            parts = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
            if not callable(value) and (named := [key for key in parts if key in words]):
                del found[name]
                found |= {f"{name}.{key}": parts[key] for key in named}
    defaults = dict(enumerate(function.__defaults__ or ())) | (function.__kwdefaults__ or {})
    return found | {f"default {key}": value for key, value in defaults.items()}


def traced(function: Callable[..., object], *arguments: object) -> str:
    """Of the operations and constants that JAX finds in it, wherever in the script they came from."""
    return fingerprint(list(_operations(jax.make_jaxpr(function)(*arguments))))


def _operations(value: object) -> Iterator[object]:
    if isinstance(value, ClosedJaxpr):
        yield from map(digest, value.consts)
        yield from _operations(value.jaxpr)
    elif isinstance(value, Jaxpr):
        for equation in value.eqns:
            yield equation.primitive.name
            yield [digest(np.asarray(x.val)) for x in equation.invars if isinstance(x, Literal)]
            yield from _operations([equation.params[key] for key in sorted(equation.params)])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _operations(item)
    elif isinstance(value, int | float):
        yield value


def _outline(value: object, depth: int) -> object:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Complex):
        return str(value) if isinstance(value, int) and abs(value) > 2**53 else str(complex(value))
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    if isinstance(value, nk.operator.DiscreteOperator):
        return _matrix_elements(value)
    if isinstance(value, type | ModuleType):
        return value.__name__
    is_restored = isinstance(value, nk.vqs.VariationalState | nk.driver.AbstractDriver)  # so may be unseeded
    if is_restored or depth == 0:  # the depth also ends cycles
        return type(value).__name__
    if isinstance(value, Mapping):
        return {without_addresses(str(key)): _outline(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_outline(item, depth - 1) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(str(_outline(item, depth - 1)) for item in value)
    return [_outline(part, depth - 1) for part in _parts(value)]


def _parts(value: object) -> list[object]:
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, *value.co_consts]
    if isinstance(value, FunctionType):
        return [value.__qualname__ if _is_library(value) else value.__code__, variables(value)]
    if callable(value) and hasattr(value, "__wrapped__"):  # as by jax.jit
        return [inspect.unwrap(value)]
    return [type(value), attributes(value) or without_addresses(repr(value))]


def _array(value: np.ndarray | jax.Array) -> object:
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        return without_addresses(str(array.tolist()))
    return [array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest()]


def _matrix_elements(operator: nk.operator.DiscreteOperator) -> str:
    """A fixed random sum of the elements in some rows, so the order and form of the terms do not matter."""
    hilbert, random = operator.hilbert, np.random.RandomState(0)  # a stream that NumPy never changes
    rows = np.asarray(hilbert.random_state(jax.random.key(0), _PROBES))
    phases, total = random.uniform(0, 2 * np.pi, hilbert.size), 0j
    for some in np.split(rows, _PROBES // _PROBES_AT_ONCE):
        columns, elements = map(np.asarray, operator.get_conn_padded(some))
        angles = columns.astype(float) @ phases + random.uniform(0, 2 * np.pi, (len(some), 1))
        total += np.sum(elements * np.exp(1j * angles))
    return f"{total:.10e}"


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)
        elif isinstance(constant, str):
            yield constant


def _is_library(definition: type | FunctionType) -> bool:
    return str(definition.__module__).partition(".")[0] in _LIBRARIES
