"""Calls in worker processes on this machine."""

import os
import signal
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import submitit

from srlab.config.compute import Jobs
from srlab.launch.worker import Job, result_of

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 30


class LocalPool:
    """submitit's local executor has no queue, so calls are started as workers come free."""

    def __init__(self, jobs: Jobs, folder: Path) -> None:
        self.workers_per_host = jobs.workers
        self._executor = submitit.LocalExecutor(folder)
        self._executor.update_parameters(timeout_min=jobs.timeout_min)
        self._calls: Sequence[tuple] = ()
        self._jobs: list[submitit.Job] = []

    def start(self, calls: Sequence[tuple]) -> None:
        self._calls = calls

    def result(self, index: int) -> object:
        jobs = self._jobs
        while len(jobs) <= index or not jobs[index].done():
            if len(jobs) < len(self._calls) and len(self._running()) < self.workers_per_host:
                jobs.append(self._executor.submit(Job(), *self._calls[len(jobs)]))
            time.sleep(_POLL_SECONDS)
        return result_of(jobs[index])

    def stop(self) -> None:
        """By SIGTERM first. Cancelling would leave a worker one second to checkpoint."""
        for job in self._running():
            with suppress(ProcessLookupError):
                os.kill(int(job.job_id), signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline and self._running():
            time.sleep(_POLL_SECONDS)
        for job in self._running():
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                job.cancel(check=False)

    def _running(self) -> list[submitit.Job]:
        return [job for job in self._jobs if not job.done()]
