"""Independent pieces of an experiment, run here or handed to workers through submitit."""

import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

from srlab.compute.hardware import host_blas
from srlab.compute.precision import require_x64
from srlab.config.compute import Compute, Jobs
from srlab.errors import require
from srlab.stages.launch.local import LocalPool
from srlab.stages.launch.progress import progress
from srlab.stages.launch.slurm import SlurmPool

Item = TypeVar("Item")


@dataclass(frozen=True)
class Launcher:
    """Where independent calls run. `folder` takes the workers' files and logs."""

    jobs: Jobs
    compute: Compute
    folder: Path

    def check(self) -> None:
        """Refuse bad settings before any work is done."""
        require_x64()  # a user's factory may have turned it off
        if self.jobs.executor != "local":
            self._pool()
        elif self.jobs.workers > 1:
            cause = "local workers cannot share accelerators; use 1, or jobs.executor=slurm"
            require(host_blas(), "jobs.workers", cause)
            self._check_folder()

    def map(self, function: Callable[..., Item], calls: Sequence[tuple], label: str) -> list[Item]:
        """`function(*call)` for each call, in order. Results do not depend on the workers."""
        if not calls or (self.jobs.executor == "local" and self.jobs.workers == 1):
            return [function(*call) for call in progress(calls, label)]
        pool, path = self._pool(), [str(Path(entry).resolve()) for entry in sys.path]
        self.folder.mkdir(parents=True, exist_ok=True)
        self.folder.chmod(0o700)  # a job's file holds the servers' URIs and the config's secrets
        shared = (self.compute, pool.workers_per_host, path)
        try:
            pool.start([(*shared, pickle.dumps((function, call))) for call in calls])
            results = dict(pool.next_result() for _ in progress(calls, label))
            return [cast(Item, results[index]) for index in range(len(calls))]
        except BaseException:
            pool.stop()
            raise

    def _pool(self) -> LocalPool | SlurmPool:
        self._check_folder()
        return (LocalPool if self.jobs.executor == "local" else SlurmPool)(self.jobs, self.folder)

    def _check_folder(self) -> None:
        cause = f"submitit cannot work under a path with a % in it: {self.folder}"
        require("%" not in str(self.folder), "jobs", cause)
