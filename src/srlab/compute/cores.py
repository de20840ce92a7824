"""Every core for a script that started JAX with one CPU device.

XLA runs small networks two to three times faster on a device per core, but JAX fixes its devices when NetKet is
imported. So the work goes to a second CPU client, of srlab's own. None of its arrays may reach the user.
"""

import warnings
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from srlab.compute import hardware

Result = TypeVar("Result")
_spreads: dict[Hashable, bool] = {}  # whether a computation ran on these devices when it was first tried


def n_spare() -> int:
    """The cores to spread over: 1 on an accelerator, and where the number of CPU devices was chosen."""
    is_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or jax.device_count() > 1
    return max(1, len(_devices())) if hardware.host_blas() and not is_chosen else 1


@cache
def _devices() -> list[jax.Device]:
    try:
        from jaxlib.xla_client import make_cpu_client

        return make_cpu_client(asynchronous=True, num_devices=hardware.n_cores()).devices()  # type: ignore[attr-defined]
    except (ImportError, TypeError):  # it is not JAX's public interface, and a script works without it
        return []


@cache
def _mesh(n: int) -> Mesh:
    return Mesh(np.array(_devices()[:n]), (hardware.AXIS,))


def on_cores(n: int) -> AbstractContextManager[object]:
    """Computations inside take NumPy arrays, or those from `placed`."""
    return nullcontext() if n == 1 else jax.set_mesh(_mesh(n))


def placed(tree: PyTree, n: int, n_rows: int | None = None) -> PyTree:
    """A copy on n cores. Arrays with `n_rows` rows are split between them."""
    if n == 1:
        return tree

    def sharding(array: jax.Array | np.ndarray) -> NamedSharding:
        is_split = array.shape[:1] == (n_rows,)
        return NamedSharding(_mesh(n), PartitionSpec(hardware.AXIS) if is_split else PartitionSpec())

    return jax.tree.map(
        lambda x: _moved(x, sharding(x)) if isinstance(x, jax.Array | np.ndarray) else x, tree
    )


def returned(tree: PyTree) -> PyTree:
    """A copy on JAX's own device. Call it outside `on_cores`."""
    return jax.tree.map(lambda x: _moved(x, None) if isinstance(x, jax.Array) else x, tree)


def spread(key: Hashable, compute: Callable[[int], Result], n: int) -> Result:
    """`compute(n)`, or with a warning `compute(1)`, if the computation that `key` names cannot run on several cores.

    Sound code can fail on these devices: JAX will not index a constant that belongs to NetKet's mesh there, and
    NetKet's chunking does not nest inside srlab's. Only a first call can show that.
    """
    if n == 1 or key in _spreads:
        return compute(n if _spreads.get(key) else 1)
    try:
        result, _spreads[key] = compute(n), True
        return result
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    result, _spreads[key] = compute(1), False  # a fault of the user's own code is raised here
    advice = "A JAX array that a model closes over can cause that, and a NumPy array does not"
    warnings.warn(
        f"Part of each step runs on one core, as on several it gave {cause}. {advice}.", stacklevel=2
    )
    return result


def bound(function: Callable[..., PyTree], n: int, *shared: PyTree) -> Callable[..., PyTree]:
    """A compiled function with its first arguments, on n cores if it can run there."""
    if n == 1:
        return partial(function, *shared)
    key, arguments = (function, jax.tree.structure(shared)), cache(lambda n: placed(shared, n))

    def call(rest: tuple[PyTree, ...], n: int) -> PyTree:
        given = arguments(n)
        with on_cores(n):
            return function(*given, *rest)

    return lambda *rest: spread(key, partial(call, rest), n)


def _moved(array: jax.Array | np.ndarray, sharding: NamedSharding | None) -> jax.Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = _moved(jax.random.key_data(array), sharding)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    if not getattr(array, "weak_type", False):
        return jax.device_put(np.asarray(array), sharding)
    if array.ndim:
        raise TypeError("a weakly typed array would promote differently after a copy")
    return jax.device_put(array.item(), sharding)
