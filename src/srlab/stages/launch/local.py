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
from srlab.stages.launch.worker import Job, keep_private, result_of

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
        self._succeeded: set[int] = set()

    def start(self, calls: Sequence[tuple]) -> None:
        self._calls = calls

    def next_result(self) -> tuple[int, object]:
        """Of whichever job ends next, so that a failure is seen at once."""
        jobs = self._jobs
        while True:
            for index, job in enumerate(jobs):
                if index not in self._succeeded and job.done():
                    self._succeeded.add(index)
                    return index, result_of(job)
            if len(jobs) < len(self._calls) and len(self._running()) < self.workers_per_host:
                jobs.append(self._executor.submit(Job(), *self._calls[len(jobs)]))
                keep_private(jobs[-1])
            time.sleep(_POLL_SECONDS)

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
