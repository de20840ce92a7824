"""Numbers, arrays, statistics and containers of them as JSON, from which they come back as they were."""

import base64
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from flax.serialization import to_state_dict

_CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "set": set}
_ARRAYS: dict[str, Callable[[np.ndarray], object]] = {
    "jax": jnp.asarray,
    "numpy": np.array,
    "scalar": lambda array: array[()],
}


def is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if type(value) in (list, tuple, set, deque):
        return all(map(is_plain, value))  # type: ignore[call-overload]
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return getattr(value.dtype, "kind", "O") in "biufc"
    return value is None or type(value) in (bool, int, float, complex, str, nk.stats.Stats)


def copied(value: Any) -> Any:
    """One that later changes do not reach. What cannot change is shared."""
    if isinstance(value, dict):
        return {key: copied(item) for key, item in value.items()}
    if type(value) in (list, tuple, set, deque):
        return type(value)(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def encode(value: Any) -> object:
    """For a value that `is_plain`."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        kind = (
            "jax" if isinstance(value, jax.Array) else "numpy" if isinstance(value, np.ndarray) else "scalar"
        )
        return [kind, value.dtype.name, value.shape, base64.b64encode(np.asarray(value).tobytes()).decode()]
    if isinstance(value, dict):
        return ["dict", *map(encode, value.items())]
    if isinstance(value, list | tuple | set | deque):
        return ["list" if isinstance(value, deque) else type(value).__name__, *map(encode, value)]
    if isinstance(value, nk.stats.Stats):
        return ["stats", encode(to_state_dict(value))]
    return ["complex", value.real, value.imag] if isinstance(value, complex) else value


def decode(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    kind, *parts = stored
    if kind in _ARRAYS:
        dtype, shape, data = parts
        return _ARRAYS[kind](np.frombuffer(base64.b64decode(data), dtype).reshape(shape))
    if kind == "stats":
        return nk.stats.Stats(**decode(parts[0]))
    return complex(*parts) if kind == "complex" else (_CONTAINERS | {"dict": dict})[kind](map(decode, parts))
