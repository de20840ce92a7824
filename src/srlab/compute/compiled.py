"""Keeps compiled code within Linux's limit on a process's memory maps, beyond which XLA crashes the process."""

import gc
from pathlib import Path

import jax

_CROWDED = 0.75  # the rest is for the next run


def release_if_crowded(proc: Path = Path("/proc")) -> None:
    """Each compiled kernel holds a few maps until JAX forgets it. What is needed again is compiled again."""
    try:
        limit = int((proc / "sys/vm/max_map_count").read_text())
        used = (proc / "self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return
    if used > _CROWDED * limit:
        jax.clear_caches()
        gc.collect()
