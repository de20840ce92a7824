"""Spreading rows of work over NetKet's device mesh, in cache-sized chunks."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from srlab.compute import hardware
from srlab.compute.hardware import AXIS, n_devices
from srlab.compute.lapack import in_small_batches

Array = np.ndarray | jax.Array
Rows = TypeVar("Rows", bound=Array)
Shared = TypeVar("Shared")  # any pytree, of which every device gets the whole
Results = TypeVar("Results")  # an array with one entry a row, or a pytree of them


def chunk_rows(on_cpu: int) -> int:
    """A CPU wants chunks that stay in cache. An accelerator wants them large."""
    return on_cpu if hardware.on_cpu() else 32 * on_cpu


def to_host(array: ArrayLike) -> np.ndarray:
    """The whole array on every process."""
    if isinstance(array, jax.Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def shard(array: jax.Array, axis: int | None) -> jax.Array:
    """Inside jit: split `axis` between the devices, or replicate the array for None."""
    if n_devices() == 1:
        return array
    spec = PartitionSpec(*(AXIS if i == axis else None for i in range(array.ndim)))
    return jax.lax.with_sharding_constraint(array, spec)


def pad_rows(rows: Rows, n: int) -> Rows:
    """Lengthen to `n` rows by repeating the last, so that padding is a valid configuration."""
    if len(rows) == n:
        return rows
    xp = np if isinstance(rows, np.ndarray) else jnp
    padding = xp.broadcast_to(rows[-1:], (n - len(rows), *rows.shape[1:]))
    return cast(Rows, xp.concatenate([rows, padding]))


def on_each_device(function: Callable[..., Results], shared: Shared, *rows: jax.Array) -> Results:
    """Inside jit: `function(shared, *rows)`, with each device taking its share of the rows."""
    n, devices = len(rows[0]), n_devices()
    function = partial(in_small_batches, function)
    if devices == 1:
        return function(shared, *rows)
    split = PartitionSpec(AXIS)
    specs = (PartitionSpec(), *[split] * len(rows))
    padded = [pad_rows(r, n + -n % devices) for r in rows]
    results = jax.shard_map(function, in_specs=specs, out_specs=split, check_vma=False)(shared, *padded)
    return jax.tree.map(lambda result: result[:n], results)


def map_chunks(
    function: Callable[[Shared, jax.Array], Results], shared: Shared, rows: jax.Array, chunk: int
) -> Results:
    """Inside jit: `function(shared, rows)` over all devices, at most `chunk` rows at a time."""

    def local(shared: Shared, rows: jax.Array) -> Results:
        n_chunks = -(-len(rows) // chunk)
        size = -(-len(rows) // n_chunks)
        chunks = pad_rows(rows, n_chunks * size).reshape(n_chunks, size, *rows.shape[1:])
        results = jax.lax.map(lambda part: function(shared, part), chunks)
        return jax.tree.map(lambda result: jax.lax.collapse(result, 0, 2)[: len(rows)], results)

    return on_each_device(local, shared, rows)
