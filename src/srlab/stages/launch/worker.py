"""One call in a worker's process, and what its outcome means to the command that waits for it."""

import pickle
import re
import sys
import traceback
from contextlib import suppress
from dataclasses import replace

import submitit

from srlab import errors
from srlab.config.compute import Compute
from srlab.errors import InputError, RunError
from srlab.redaction import conceal
from srlab.stages.launch.process import configure, stop_on_signals

_RAISED = re.compile(r"^([\w.]*(?:Error|Exception)): ", re.MULTILINE)


class Job(submitit.helpers.Checkpointable):
    """Requeued as it is on preemption: every stage resumes from the store.

    The tasks of one job make one distributed JAX run, whose result is the first task's.
    """

    def __call__(self, compute: Compute, workers: int, path: list[str], call: bytes) -> object:
        sys.path[:] = path  # finds the user's factories
        here = submitit.JobEnvironment()
        here.paths.result_pickle.unlink(missing_ok=True)  # the error of a task whose leader left to requeue
        configure(replace(compute, distributed=here.num_tasks > 1), workers)
        if here.cluster == "local":  # under Slurm submitit needs the signals, to requeue
            stop_on_signals()
        function, arguments = pickle.loads(call)  # imports NetKet, so only now
        try:
            result = function(*arguments)
        except Exception as error:
            trace = "".join(traceback.format_exception(error))
            if conceal(trace) == trace:
                raise
            kind = InputError if isinstance(error, InputError) else RunError
            raise kind(
                conceal(f"{type(error).__name__}: {error}")
            ) from None  # the command may not know this secret
        return result if here.global_rank == 0 else None


def keep_private(job: submitit.Job) -> None:
    with suppress(FileNotFoundError):
        job.paths.submitted_pickle.chmod(0o600)


def result_of(job: submitit.Job) -> object:
    """For a job whose first task is done. Raises `InputError` or `RunError`, with the cause and the log."""
    try:
        return job.task(0).result()
    except submitit.core.utils.UncompletedJobError:
        raise _failure(job) from None


def _failure(job: submitit.Job) -> Exception:
    """The task that failed first has the cause. The others only lost their peer."""
    tasks = [job.task(index) for index in range(job.num_tasks)]
    ended = [task for task in tasks if task.paths.result_pickle.exists()]
    for task in sorted(ended, key=lambda task: task.paths.result_pickle.stat().st_mtime):
        if (error := task.exception()) is not None:
            kind, cause = _last_raised(str(error))
            return kind(conceal(f"job {job.job_id} failed: {cause.rstrip('.')}. Its log is {_log(task)}"))
    return RunError(
        f"job {job.job_id} failed: it ended as {job.state} without a result. Its log is {_log(tasks[0])}"
    )


def _last_raised(report: str) -> tuple[type[Exception], str]:
    """From submitit's report, which has the traceback between two rules."""
    trace = report.rpartition("\n" + "-" * 22)[0] or report
    raised = list(_RAISED.finditer(trace))
    if not raised:
        return RunError, trace.strip().splitlines()[-1]
    module, _, name = raised[-1][1].rpartition(".")
    is_input = module == errors.__name__ and issubclass(getattr(errors, name), InputError)
    return InputError if is_input else RunError, trace[raised[-1].start() :].strip()


def _log(task: submitit.Job) -> str:
    paths = task.paths
    return str(paths.stdout if paths.stdout.exists() and not paths.stderr.exists() else paths.stderr)
