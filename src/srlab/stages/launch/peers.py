"""Who is who in a run over several processes, and which GPUs are each one's own."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from srlab.errors import InputError


class Membership(NamedTuple):
    """JAX finds out whatever is None, under Slurm and Open MPI."""

    num_processes: int | None
    process_id: int | None
    local_device_ids: list[int] | None


def membership(environ: Mapping[str, str]) -> Membership:
    count, index = _whole(environ, "JAX_NUM_PROCESSES"), _whole(environ, "JAX_PROCESS_ID")
    return Membership(count, index, None if environ.get("JAX_LOCAL_DEVICE_IDS") else _own_gpus(environ))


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
