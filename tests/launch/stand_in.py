"""Slurm's commands for one machine: `stand_in.py FOLDER COMMAND ARGUMENTS`. Tasks really start, on loopback.

A job's state is the file FOLDER/<job>.state. While FOLDER/hold exists, submitted jobs stay pending.
"""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

HOME, COMMAND, ARGUMENTS = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]
ID = "7"


def flags():
    return dict(re.findall(r"^#SBATCH --([\w-]+)=(.*)$", (HOME / "script").read_text(), re.MULTILINE))


def set_state(job, state):
    (HOME / f"{job}.new").write_text(state)
    (HOME / f"{job}.new").replace(HOME / f"{job}.state")


def launch(job, *more):
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    environment = json.loads((HOME / "environment").read_text())
    command = [sys.executable, __file__, HOME, "batch", job, *more]
    subprocess.Popen(command, env=environment, start_new_session=True, **quiet)


def kill(job):
    """Only the process group that `batch` leads."""
    with suppress(FileNotFoundError, ProcessLookupError):
        group = int((HOME / f"{job}.pid").read_text())
        (HOME / f"{job}.pid").unlink()
        os.killpg(group, signal.SIGKILL)


def sbatch(script):
    (HOME / "script").write_text(Path(script).read_text())
    (HOME / "environment").write_text(json.dumps(dict(os.environ)))
    if flags().get("partition") == "missing":
        sys.exit("sbatch: error: invalid partition specified: missing")
    array = re.match(r"0-(\d+)", flags().get("array", ""))
    for job in [f"{ID}_{index}" for index in range(int(array[1]) + 1)] if array else [ID]:
        set_state(job, "PENDING")
        if not (HOME / "hold").exists():
            launch(job)
    print(f"Submitted batch job {ID}")


def batch(job, requeued=False):
    if requeued:
        kill(job)
    (HOME / f"{job}.pid").write_text(str(os.getpid()))
    _, _, index = job.partition("_")
    array = {"SLURM_ARRAY_JOB_ID": ID, "SLURM_ARRAY_TASK_ID": index} if index else {}
    set_state(job, "RUNNING")
    environment = os.environ | array | {"SLURM_JOB_ID": ID, "STAND_IN_JOB": job}
    code = subprocess.call(["bash", HOME / "script"], env=environment)
    (HOME / f"{job}.pid").unlink()
    set_state(job, "FAILED" if code else "COMPLETED")


def srun(_unbuffered, _output, output, _error, error, *command):
    if {"SLURM_CPU_BIND", "SLURM_MEM_PER_CPU", "SLURM_NTASKS"} & set(os.environ):
        sys.exit("srun: error: the step's settings are outside of the job's allocation")
    nodes, per_node = int(flags()["nodes"]), int(flags().get("ntasks-per-node", 1))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    step = {
        "SLURM_NTASKS": nodes * per_node,
        "SLURM_JOB_NUM_NODES": nodes,
        "SLURM_STEP_NODELIST": "127.0.0.1",
    }
    step |= {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    tasks = []
    for rank in range(nodes * per_node):
        own = {"SLURM_PROCID": rank, "SLURM_NODEID": rank // per_node, "SLURM_LOCALID": rank % per_node}
        environment = os.environ | {name: str(value) for name, value in (step | own).items()}
        logs = [re.sub("%A_%a|%j", os.environ["STAND_IN_JOB"], path) for path in (output, error)]
        out, err = (Path(path.replace("%t", str(rank))).open("a") for path in logs)  # noqa: SIM115
        tasks.append(subprocess.Popen(command, env=environment, stdout=out, stderr=err))
    sys.exit(any([task.wait() for task in tasks]))  # noqa: C419


def squeue(*_):
    """A job leaves the queue when it ends."""
    queued = [path for path in HOME.glob("*.state") if path.read_text() in ("PENDING", "RUNNING")]
    if (HOME / "down").exists() or not queued:
        sys.exit(
            "slurm_load_jobs error: "
            + ("Unable to contact slurm controller" if queued else "Invalid job id specified")
        )
    for path in queued:
        print(f"{path.stem}|{path.read_text()}")


def sacct(*_):
    if (HOME / "no-accounting").exists():
        sys.exit("Slurm accounting storage is disabled")
    print("JobID|State|NodeList")
    for path in HOME.glob("*.state"):
        print(f"{path.stem}|{path.read_text()}|127.0.0.1")


def scancel(job):
    set_state(job, "CANCELLED by 1000")
    kill(job)


def scontrol(_requeue, job):
    set_state(job, "REQUEUED")
    launch(job, "requeued")
    signal.pause()  # until the old attempt is killed


{f.__name__: f for f in (sbatch, batch, srun, sacct, squeue, scancel, scontrol)}[COMMAND](*ARGUMENTS)
