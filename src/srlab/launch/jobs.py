"""Independent pieces of an experiment, run here or handed to workers through submitit."""

import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import submitit

from srlab.config.compute import Compute, Jobs
from srlab.errors import InputError, RunError, SettingError, redact, require
from srlab.launch.process import configure, stop_on_signals
from srlab.launch.progress import progress

Item = TypeVar("Item")
_GRACE_SECONDS = 30


class Job(submitit.helpers.Checkpointable):
    """Requeued as it is on preemption: every stage resumes from the store."""

    def __call__(self, compute: Compute, workers: int, path: list[str], call: bytes) -> Any:
        sys.path[:] = path  # finds the user's factories
        configure(compute, workers)
        if submitit.JobEnvironment().cluster == "local":  # under Slurm submitit needs the signals, to requeue
            stop_on_signals()
        function, arguments = pickle.loads(call)  # imports NetKet, so only now
        return function(*arguments)


def executor(jobs: Jobs, folder: Path) -> submitit.Executor:
    if "%" in str(folder):
        raise SettingError("jobs", f"submitit cannot work under a path with a % in it: {folder}")
    if jobs.executor == "local":
        local = submitit.LocalExecutor(folder)
        local.update_parameters(timeout_min=jobs.timeout_min)
        return local
    try:
        slurm = submitit.SlurmExecutor(folder, max_num_timeout=20)
        defaults = {"job_name": "srlab", "time": jobs.timeout_min, "array_parallelism": jobs.workers}
        slurm.update_parameters(**(defaults | jobs.slurm))
    except (RuntimeError, ValueError) as error:
        raise SettingError("jobs.slurm", str(error)) from None
    return slurm


@dataclass(frozen=True)
class Launcher:
    """Where independent calls run. `folder` takes the workers' files and logs."""

    jobs: Jobs
    compute: Compute
    folder: Path

    def check(self) -> None:
        """Refuse bad settings before any work is done."""
        from srlab.hardware import host_blas
        from srlab.precision import require_x64

        require_x64()
        if self.jobs.executor != "local":
            executor(self.jobs, self.folder)
        elif self.jobs.workers > 1:
            cause = "local workers cannot share accelerators; use 1, or jobs.executor=slurm"
            require(host_blas(), "jobs.workers", cause)

    def map(self, function: Callable[..., Item], calls: Sequence[tuple], label: str) -> list[Item]:
        """`function(*call)` for each call, in order. Results do not depend on the workers."""
        jobs = self.jobs
        if jobs.executor == "local" and jobs.workers == 1:
            return [function(*call) for call in progress(calls, label)]
        pool, is_local = executor(jobs, self.folder), jobs.executor == "local"
        shared = (
            self.compute,
            jobs.workers if is_local else 1,
            [str(Path(p).resolve()) for p in sys.path],
        )
        waiting = [pickle.dumps((function, call)) for call in calls]
        submitted: list[submitit.Job] = []
        if not is_local:
            with pool.batch():
                submitted = [pool.submit(Job(), *shared, call) for call in waiting]
        try:
            results = []
            for index in progress(range(len(calls)), label):
                while len(submitted) <= index or not submitted[index].done():
                    # The local executor has no queue of its own.
                    if (
                        len(submitted) < len(calls)
                        and sum(not job.done() for job in submitted) < jobs.workers
                    ):
                        submitted.append(pool.submit(Job(), *shared, waiting[len(submitted)]))
                    time.sleep(0.2 if is_local else 5)
                results.append(_result(submitted[index]))
            return results
        except BaseException:
            _stop([job for job in submitted if not job.done()], is_local)
            raise


def _stop(running: list[submitit.Job], is_local: bool) -> None:
    if is_local:  # cancelling would leave a worker one second to checkpoint
        for job in running:
            with suppress(ProcessLookupError):
                os.kill(int(job.job_id), signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline and not all(job.done() for job in running):
            time.sleep(0.2)
    for job in running:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            job.cancel(check=False)


def _result(job: submitit.Job) -> Any:
    try:
        return job.result()
    except submitit.core.utils.UncompletedJobError as error:
        lines = [line for line in str(error).splitlines() if "Error" in line] or ["it ended without a result"]
        kind = InputError if "InputError" in lines[-1] else RunError
        raise kind(redact(f"job {job.job_id} failed: {lines[-1]}. Its log is {job.paths.stderr}")) from None
