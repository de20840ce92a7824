"""Calls as one Slurm array."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import submitit
from submitit.slurm.slurm import SlurmInfoWatcher

from srlab.config.compute import Jobs
from srlab.errors import RunError, SettingError, redact
from srlab.launch.worker import Job, result_of

_POLL_SECONDS = 5.0
_REQUEUE_SECONDS = 300.0
_MAX_TIMEOUTS = 20
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "OUT_OF_MEMORY"}
_ENDED_UNLESS_REQUEUED = {"NODE_FAIL", "PREEMPTED", "TIMEOUT"}

# What says how to reach the cluster and how to submit. The rest of SLURM_* describes the submitter's own job.
_KEPT = ("SBATCH_", "SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_UMASK", "SUBMITIT_PREEMPT_SIGNAL")
_OF_THE_SUBMITTER = (
    *("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "PMI_", "PMIX_"),
    *("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID", "JAX_LOCAL_DEVICE_IDS"),
)


class Watcher(SlurmInfoWatcher):
    """submitit takes every state that it does not know for an end, SUSPENDED and CONFIGURING among them."""

    def __init__(self) -> None:
        super().__init__(delay_s=60)
        self._stopped_at: dict[str, float] = {}

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        state = self.get_state(job_id, mode).split()[0].rstrip("+").upper()  # "CANCELLED by 1000"
        if state not in _ENDED_UNLESS_REQUEUED:
            self._stopped_at.pop(job_id, None)
            return state in _ENDED
        since = self._stopped_at.setdefault(job_id, time.monotonic())
        return time.monotonic() - since >= _REQUEUE_SECONDS


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """sbatch hands its environment on, and srun would take this job's tasks, CPUs and memory from it."""
    kept = {name: value for name, value in os.environ.items() if name.startswith(_KEPT)}
    with submitit.helpers.clean_env([name for name in os.environ if name.startswith(_OF_THE_SUBMITTER)]):
        os.environ.update(kept)
        yield


class SlurmPool:
    """Slurm has the queue, so all calls are submitted at once."""

    workers_per_host = 1

    def __init__(self, jobs: Jobs, folder: Path) -> None:
        try:
            self._executor = submitit.SlurmExecutor(folder, max_num_timeout=_MAX_TIMEOUTS)
            self._executor.update_parameters(**jobs.slurm_options())
        except (RuntimeError, ValueError) as error:
            raise SettingError("jobs.slurm", str(error)) from None
        self._jobs: list[submitit.Job] = []
        self._succeeded: set[int] = set()

    def start(self, calls: Sequence[tuple]) -> None:
        try:
            with _outside_any_job(), self._executor.batch():
                jobs = [self._executor.submit(Job(), *call) for call in calls]
        except submitit.core.utils.FailedJobError as error:
            raise RunError(redact(f"sbatch refused the jobs: {str(error).strip()}")) from None
        self._jobs, watcher = jobs, Watcher()
        for job in jobs:
            watcher.register_job(job.job_id)
            for part in (job, *map(job.task, range(job.num_tasks))):
                part.watcher = watcher

    def result(self, index: int) -> object:
        while not self._jobs[index].task(0).done():
            time.sleep(_POLL_SECONDS)
        result = result_of(self._jobs[index])
        self._succeeded.add(index)
        return result

    def stop(self) -> None:
        """A job that failed is cancelled too, as its other tasks may still be waiting."""
        for index, job in enumerate(self._jobs):
            if index not in self._succeeded:
                with suppress(OSError):
                    job.cancel(check=False)
