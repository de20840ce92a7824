"""Calls as one Slurm array."""

import os
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import which

import submitit
from submitit.slurm.slurm import SlurmInfoWatcher

from srlab.config.compute import Jobs
from srlab.errors import RunError, SettingError
from srlab.redaction import conceal
from srlab.stages.launch.worker import Job, keep_private, result_of

_POLL_SECONDS = 5.0
_REQUEUE_SECONDS = 300.0
_SILENT_SECONDS = 900.0  # for which Slurm may say nothing of a job, as while its controller restarts
_MAX_TIMEOUTS = 20
_GONE = "GONE"  # from the queue
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", _GONE}
_ENDED_UNLESS_REQUEUED = {"NODE_FAIL", "PREEMPTED", "TIMEOUT"}

# What says how to reach the cluster and how to submit. The rest of SLURM_* describes the submitter's own job.
_KEPT = ("SBATCH_", "SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_UMASK", "SUBMITIT_PREEMPT_SIGNAL")
_OF_THE_SUBMITTER = (
    *("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "PMI_", "PMIX_"),
    *("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID", "JAX_LOCAL_DEVICE_IDS"),
)


class Watcher(SlurmInfoWatcher):
    """submitit takes every state that it does not know for an end, SUSPENDED and CONFIGURING among them.

    It also asks only sacct, which a cluster without accounting lacks.
    """

    def __init__(self) -> None:
        super().__init__(delay_s=60)
        self._stopped_at: dict[str, float] = {}
        self._heard_at = time.monotonic()

    def update(self) -> None:
        self._last_status_check = time.time()
        if not (waiting := self._registered - self._finished):
            return
        accounts = _ask(*self._make_command() or ())
        found = self.read_info(accounts.stdout) if accounts.returncode == 0 else {}
        if unknown := waiting - set(found):
            found = _queued(unknown) | found
        if waiting <= set(found):
            self._heard_at = time.monotonic()
        elif time.monotonic() - self._heard_at > _SILENT_SECONDS or (
            accounts.returncode and not which("squeue")
        ):
            raise RunError(f"neither sacct nor squeue tells the state of job {min(waiting - set(found))}")
        self._info_dict |= found
        self._finished |= {job for job in waiting if self.is_done(job, "cache")}

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        state = self.get_state(job_id, mode).split()[0].rstrip("+").upper()  # "CANCELLED by 1000"
        if state not in _ENDED_UNLESS_REQUEUED:
            self._stopped_at.pop(job_id, None)
            return state in _ENDED
        since = self._stopped_at.setdefault(job_id, time.monotonic())
        return time.monotonic() - since >= _REQUEUE_SECONDS


def _queued(jobs: set[str]) -> dict[str, dict[str, str]]:
    """Empty if the controller does not answer."""
    arrays = ",".join({job.partition("_")[0] for job in jobs})
    queue = _ask("squeue", "--noheader", "--array", "--states=all", "--format=%i|%T", f"--jobs={arrays}")
    if queue.returncode and "Invalid job id" not in queue.stderr:
        return {}
    states = dict(line.strip().split("|", 1) for line in queue.stdout.splitlines() if "|" in line)
    return {job: {"State": states.get(job, _GONE)} for job in jobs}


def _ask(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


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
            raise RunError(conceal(f"sbatch refused the jobs: {str(error).strip()}")) from None
        self._jobs, watcher = jobs, Watcher()
        for job in jobs:
            keep_private(job)
            watcher.register_job(job.job_id)
            for part in (job, *map(job.task, range(job.num_tasks))):
                part.watcher = watcher

    def next_result(self) -> tuple[int, object]:
        """Of whichever job ends next, so that a failure is seen at once."""
        while True:
            for index, job in enumerate(self._jobs):
                if index not in self._succeeded and job.task(0).done():
                    result = result_of(job)
                    self._succeeded.add(index)
                    return index, result
            time.sleep(_POLL_SECONDS)

    def stop(self) -> None:
        """A job that failed is cancelled too, as its other tasks may still be waiting."""
        for index, job in enumerate(self._jobs):
            if index not in self._succeeded:
                with suppress(OSError):
                    job.cancel(check=False)
