"""Every core for a script that started JAX with one CPU device.

XLA runs small networks two to three times faster on a device per core, but JAX fixes its devices when NetKet is
imported. So the work goes to a second CPU client, of srlab's own. None of its arrays may reach the user.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from srlab.compute import hardware

Result = TypeVar("Result")
_failed: dict[Hashable, int] = {}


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


@contextmanager
def on_cores(n: int) -> Iterator[None]:
    """Computations inside take NumPy arrays, or those from `placed`."""
    if n == 1:
        yield
    else:
        with jax.set_mesh(_mesh(n)):
            yield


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


def first_that_works(key: Hashable, *ways: Callable[[], Result]) -> Result:
    """Tries each way in turn, and remembers under `key` those that failed. The last one's error is raised.

    Sound code can fail on these devices: JAX will not index a constant that belongs to NetKet's mesh there, and
    NetKet's chunking does not nest inside srlab's.
    """
    for index in range(_failed.get(key, 0), len(ways) - 1):
        try:
            return ways[index]()
        except Exception:
            _failed[key] = index + 1
    return ways[-1]()


def bound(function: Callable[..., PyTree], n: int, *shared: PyTree) -> Callable[..., PyTree]:
    """A compiled function with its first arguments, on n cores if it can run there."""
    if n == 1:
        return partial(function, *shared)
    key, arguments = (function, jax.tree.structure(shared)), cache(lambda: placed(shared, n))

    def spread(*rest: PyTree) -> PyTree:
        given = arguments()
        with on_cores(n):
            return function(*given, *rest)

    return lambda *rest: first_that_works(key, partial(spread, *rest), partial(function, *shared, *rest))


def _moved(array: jax.Array | np.ndarray, sharding: NamedSharding | None) -> jax.Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = _moved(jax.random.key_data(array), sharding)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    if not getattr(array, "weak_type", False):
        return jax.device_put(np.asarray(array), sharding)
    if array.ndim:
        raise TypeError("a weakly typed array would promote differently after a copy")
    return jax.device_put(array.item(), sharding)
