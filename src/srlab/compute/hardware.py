"""What this process computes on, and how much memory that has."""

import os
import socket
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import numpy as np
import psutil
from jax.experimental.multihost_utils import process_allgather

AXIS = "S"  # the axis over which NetKet shards samples
_MIB = 2**20


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def n_devices() -> int:
    return jax.sharding.get_abstract_mesh().shape.get(AXIS, 1)


def n_cores(workers: int = 1) -> int:
    """Each worker's share of those that this process may run on, up to the most that are worth a device each."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(16, max(1, cores // workers))


def host_blas() -> bool:
    """Whether large matrices live in this process's memory, where BLAS and LAPACK beat XLA."""
    return on_cpu() and jax.process_count() == 1


def device_bytes() -> int | None:
    """What JAX may allocate on the run's smallest accelerator. None on a CPU, or if no device says."""
    if on_cpu():
        return None
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    return _agreed(min(limits), shared_by_host=False) if all(limits) else None


def host_bytes() -> int:
    """The memory of this machine, job or container. The processes of one run on one host share it."""
    return _agreed(min([psutil.virtual_memory().total, *cgroup_limits()]), shared_by_host=True)


def _agreed(own: int, shared_by_host: bool) -> int:
    return own if jax.process_count() == 1 else _least(own, shared_by_host)


@cache
def _least(own: int, shared_by_host: bool) -> int:
    """The same number in every process. With different budgets they would wait in different collectives."""
    host = zlib.crc32(socket.gethostname().encode()) >> 1  # like the MiB, it fits in 32 bits
    hosts, mib = np.asarray(process_allgather(np.array([host, own // _MIB], np.int32))).T
    sharers = (hosts == hosts[:, None]).sum(axis=1) if shared_by_host else 1
    return int((mib // sharers).min()) * _MIB


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits on this process and its ancestors, under either version of Linux's cgroups."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents) if name else ():
                with suppress(OSError, ValueError):  # no limit reads "max"
                    limits.append(
                        int((root / "sys/fs/cgroup" / controllers / folder / str(name)).read_text())
                    )
    return limits
