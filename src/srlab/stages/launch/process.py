"""Setting up a process that runs experiments. Must come before JAX first touches a device."""

import gc
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Mapping
from types import FrameType
from typing import Any

from srlab.config.compute import Compute
from srlab.errors import InputError
from srlab.store.location import cache_folder

_RETRY_SECONDS = 0.05
_received: list[int] = []
_stopping = threading.Event()


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_code = 128 + number


def configure(compute: Compute, workers: int = 1) -> None:
    os.environ.setdefault("NETKET_NO_TIPS", "1")
    warnings.filterwarnings(
        "ignore", r"\s*WARNING: Initializing `netket.operator.FermionOperator2nd`"
    )  # advice for srlab
    _ask_for_x64()
    gc.disable()  # the imports below make many objects and no garbage
    import jax

    from srlab.compute.hardware import n_cores

    jax.config.update("jax_enable_x64", True)  # JAX may have read the variable already
    if "JAX_NUM_CPU_DEVICES" not in os.environ or compute.host_devices:
        # One device per core runs small networks two to three times faster than one device with threads.
        jax.config.update("jax_num_cpu_devices", compute.host_devices or n_cores(workers))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if compute.distributed:
        peers = membership(os.environ)
        jax.distributed.initialize(heartbeat_timeout_seconds=30, shutdown_timeout_seconds=30, **peers)
    import netket  # noqa: F401

    gc.freeze()
    gc.enable()


def _ask_for_x64() -> None:
    """A run's precision is part of its identity, so the config alone decides it."""
    for name in ("JAX_ENABLE_X64", "NETKET_ENABLE_X64"):
        if os.environ.get(name, "").lower() in ("0", "n", "no", "f", "false", "off"):
            note = f"Note: {name}={os.environ[name]} is ignored. compute.precision sets the precision."
            print(note, file=sys.stderr)
            os.environ[name] = "1"


def stop_on_signals() -> None:
    def stop(number: int, _: FrameType | None) -> None:
        _received.append(number)
        if not _stopping.is_set():  # a second signal must not break off the checkpoint that the first began
            check_signals()

    def retry(dropped: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception that is raised in a finalizer or while it collects garbage."""
        if not isinstance(dropped.exc_value, Interrupted):
            return complain(dropped)
        again = threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), _received[0]))
        again.daemon = True
        again.start()
        _stopping.clear()

    complain, sys.unraisablehook = sys.unraisablehook, retry
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)


def check_signals() -> None:
    """Loops ask again, because a library may have caught the first exception."""
    if _received:
        _stopping.set()
        raise Interrupted(_received[0])


def membership(environ: Mapping[str, str]) -> dict[str, Any]:
    """JAX finds out whatever is None, under Slurm and Open MPI."""
    return {
        "num_processes": _whole(environ, "JAX_NUM_PROCESSES"),
        "process_id": _whole(environ, "JAX_PROCESS_ID"),
        "local_device_ids": None if environ.get("JAX_LOCAL_DEVICE_IDS") else _own_gpus(environ),
    }


def _whole(environ: Mapping[str, str], name: str) -> int | None:
    text = environ.get(name, "").strip()
    if text and not text.isdecimal():
        raise InputError(f"{name} must be a whole number, not '{text}'")
    return int(text) if text else None


def _own_gpus(environ: Mapping[str, str]) -> list[int] | None:
    """Under srun. JAX alone takes the GPU numbered as the task, which idles the rest, or is not there at all."""
    visible, layout = environ.get("CUDA_VISIBLE_DEVICES"), environ.get("SLURM_STEP_TASKS_PER_NODE")
    if not visible or not layout:
        return None
    n_gpus, n_tasks = len(visible.split(",")), _tasks_by_node(layout)[int(environ["SLURM_NODEID"])]
    per_task = environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # "2", or "a100:2"
    if n_gpus < n_tasks or per_task == str(n_gpus):  # Slurm shows this task only its own
        return list(range(n_gpus))
    share, task = n_gpus // n_tasks, int(environ["SLURM_LOCALID"])
    return list(range(task * share, (task + 1) * share))


def _tasks_by_node(layout: str) -> list[int]:
    """Slurm writes [2, 2, 2, 1] as "2(x3),1"."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", layout)
    return [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
