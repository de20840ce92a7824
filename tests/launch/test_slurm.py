"""Against stand-ins for Slurm's commands."""

import json
import os
import pickle
import re
import shlex
import subprocess
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
import submitit
from commands import TINY, command

from srlab.config.compute import KEYS, Compute, Jobs
from srlab.errors import InputError, RunError, SettingError
from srlab.experiments.catalog import load
from srlab.stages.launch import slurm
from srlab.stages.launch.jobs import Launcher
from srlab.stages.launch.process import membership
from srlab.stages.launch.slurm import SlurmPool, Watcher

HERE = Path(__file__).parent
ALLOCATION = {"SLURM_CPU_BIND": "mask_cpu:0x1", "SLURM_NTASKS": "8", "SLURM_MEM_PER_CPU": "100"}
# JOB STATE CODES in squeue's manual, which has all of sacct's.
ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED OUT_OF_MEMORY".split()  # noqa: SIM905
STOPPED = ["NODE_FAIL", "PREEMPTED", "TIMEOUT"]
ALIVE = """CONFIGURING COMPLETING PENDING RUNNING RESV_DEL_HOLD REQUEUE_FED REQUEUE_HOLD REQUEUED RESIZING REVOKED
SIGNALING SPECIAL_EXIT STAGE_OUT STOPPED SUSPENDED""".split()  # noqa: SIM905


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """The stand-ins' folder. Jobs stay pending until `hold` is removed."""
    home = tmp_path / "cluster"
    home.mkdir()
    for name in ("sbatch", "srun", "sacct", "squeue", "scancel", "scontrol"):
        command = shlex.join([sys.executable, "-S", str(HERE / "stand_in.py"), str(home), name])
        (home / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (home / name).chmod(0o755)
    (home / "hold").touch()
    monkeypatch.setenv("PATH", f"{home}:{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)
    yield home
    for running in home.glob("*.pid"):
        subprocess.run([home / "scancel", running.stem], check=True)


def submit(cluster, n_calls, **options):
    pool = SlurmPool(Jobs("slurm", 3, 90, options), cluster / "jobs")
    pool.start([()] * n_calls)
    return pool


def finish(cluster, task, outcome, value):
    (cluster / "jobs" / f"{task}_result.pkl").write_bytes(pickle.dumps((outcome, value)))


def test_the_slurm_script(cluster):
    submit(cluster, 5, partition="gpu", gpus_per_node=8, setup="module load cuda", qos=None)
    script = (cluster / "script").read_text()
    for option in ("--partition=gpu", "--gpus-per-node=8", "--time=90", "--array=0-4%3", "--signal=USR2@"):
        assert f"#SBATCH {option}" in script
    assert "\nmodule load cuda\n" in script


def test_workers_inherit_the_way_to_the_cluster_but_not_the_submitters_job(cluster, monkeypatch):
    dropped = ALLOCATION | {"SRUN_CPUS_PER_TASK": "4", "CUDA_VISIBLE_DEVICES": "3", "PMIX_RANK": "0"}
    kept = {"SLURM_CONF": str(cluster / "slurm.conf"), "SBATCH_ACCOUNT": "lab", "OMP_NUM_THREADS": "1"}
    for name, value in (dropped | kept).items():
        monkeypatch.setenv(name, value)
    before = dict(os.environ)
    submit(cluster, 2)
    inherited = json.loads((cluster / "environment").read_text())
    assert kept.items() <= inherited.items() and not set(dropped) & set(inherited)
    assert dict(os.environ) == before


def test_only_a_state_that_is_final_ends_the_wait(cluster, monkeypatch):
    states = [*ENDED, "CANCELLED by 1000", "CANCELLED+", *STOPPED, *ALIVE, "A_NEW_STATE"]
    watcher = Watcher()
    for job, state in enumerate(states):
        (cluster / f"{job}.state").write_text(state)
        watcher.register_job(str(job))

    def done():
        watcher.update()
        return [state for job, state in enumerate(states) if watcher.is_done(str(job), "cache")]

    assert done() == states[:8]
    (cluster / f"{states.index('NODE_FAIL')}.state").write_text("PENDING")  # Slurm requeued it
    assert done() == states[:8]
    monkeypatch.setattr(slurm, "_REQUEUE_SECONDS", 0)
    assert done() == [*states[:8], "PREEMPTED", "TIMEOUT"]


def test_a_suspended_job_is_waited_for(cluster, monkeypatch):
    pool = submit(cluster, 2)
    (cluster / "7_0.state").write_text("SUSPENDED")
    with monkeypatch.context() as patch:
        clock = {
            "sleep": lambda _: finish(cluster, "7_0_0", "success", 5),
            "time": time.time,
            "monotonic": time.monotonic,
        }
        patch.setattr(slurm, "time", SimpleNamespace(**clock))
        assert pool.next_result() == (0, 5)


def test_a_job_that_dies_names_its_state_and_the_rest_are_cancelled(cluster):
    pool = submit(cluster, 3)
    finish(cluster, "7_0_0", "success", 5)
    (cluster / "7_0.state").write_text("COMPLETED")
    (cluster / "7_1.state").write_text("OUT_OF_MEMORY")
    assert pool.next_result() == (0, 5)
    with pytest.raises(RunError, match=r"job 7_1 .*OUT_OF_MEMORY.*7_1_0_log\.err"):
        pool.next_result()
    pool.stop()
    assert [(cluster / f"7_{i}.state").read_text() for i in (0, 2)] == ["COMPLETED", "CANCELLED by 1000"]


@pytest.mark.parametrize(
    ("error", "kind"), [(SettingError("model", "is bad"), InputError), (KeyError("is bad"), RunError)]
)
def test_the_task_that_failed_first_gives_the_cause(cluster, error, kind):
    pool = submit(cluster, 1, ntasks_per_node=2)
    finish(cluster, "7_1", "error", "".join(traceback.format_exception(error)))
    os.utime(cluster / "jobs" / "7_1_result.pkl", (0, 0))
    finish(cluster, "7_0", "error", "ValueError: connection closed by peer")
    with pytest.raises(kind, match=r"is bad'?\. Its log is .*7_1_log\.err$"):
        pool.next_result()


@pytest.mark.parametrize("others", ["RUNNING", "FAILED"])
@pytest.mark.parametrize("has_accounting", [True, False])
def test_a_later_jobs_death_is_seen_at_once_with_or_without_sacct(cluster, has_accounting, others):
    pool = submit(cluster, 3)
    if not has_accounting:
        (cluster / "no-accounting").touch()
    for job, state in enumerate([others, others, "FAILED"]):
        (cluster / f"7_{job}.state").write_text(state)
    with pytest.raises(
        RunError, match=f"job 7_{2 * (others == 'RUNNING')} failed.*{'FAILED' if has_accounting else 'GONE'}"
    ):
        pool.next_result()


def test_a_silent_controller_is_waited_for_but_not_for_ever(cluster, monkeypatch):
    watcher = submit(cluster, 1)._jobs[0].watcher
    for name in ("no-accounting", "down"):
        (cluster / name).touch()
    assert not watcher.is_done("7", "force")
    monkeypatch.setattr(slurm, "_SILENT_SECONDS", 0)
    with pytest.raises(RunError, match="neither sacct nor squeue"):
        watcher.update()


@pytest.mark.parametrize(
    ("uri", "lacking"),
    [
        ("", "MLFLOW_TRACKING_URI"),
        ("sqlite:///other.db", "MLFLOW_TRACKING_URI"),
        ("http://127.0.0.1:1", "SRLAB_OPTUNA_STORAGE"),
    ],
)
def test_sqlite_is_refused_before_anything_is_trained(cluster, folder, monkeypatch, uri, lacking):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert lacking in command("run", TINY, "jobs.executor=slurm", code=2) and not (folder / "mlruns").exists()


def test_a_refusal_by_sbatch_is_passed_on(cluster):
    launcher = Launcher(Jobs("slurm", slurm={"partition": "missing"}), Compute(), cluster / "jobs")
    with pytest.raises(RunError, match="invalid partition specified"):
        launcher.map(abs, [(1,), (2,)], "jobs")
    assert (cluster / "jobs").stat().st_mode & 0o077 == 0  # its files hold URIs


@pytest.mark.soak
def test_a_job_on_two_nodes_is_one_run_and_is_requeued(cluster, monkeypatch):
    (cluster / "hold").unlink()
    monkeypatch.syspath_prepend(HERE)
    for name, value in ALLOCATION.items():
        monkeypatch.setenv(name, value)
    launcher = Launcher(Jobs("slurm", slurm={"nodes": 2, "time": "24:00:00"}), Compute(), cluster / "jobs")
    function = import_module("slurm_calls").ranks_after_a_preemption
    assert launcher.map(function, [(cluster / "preempted",)], "jobs") == [[0, 1]]
    assert "this job is preempted" in (cluster / "jobs" / "7_0_log.err").read_text()


@pytest.mark.parametrize(
    ("time", "minutes"),
    [
        *[(90, 90), ("90", 90), ("90:01", 91), ("24:00:00", 1440), ("UNLIMITED", 0)],
        *[("2-3", 3060), ("2-3:04", 3064), ("2-3:04:05", 3065)],
    ],
)
def test_times_become_minutes(time, minutes):
    for options in ({"time": time}, {"additional_parameters": {"time": time}}):
        found = Jobs("slurm", slurm=options).slurm_options()
        assert found["time"] == minutes and not found["additional_parameters"]


def test_a_time_in_a_config_is_read_as_sbatch_reads_it():
    assert (
        load(TINY, ["jobs.executor=slurm", "jobs.slurm.time=24:00:00"]).jobs.slurm_options()["time"] == 1440
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("slurm.time=1 day", "jobs.slurm.time: expected minutes"),
        ("slurm.time=1.5", "jobs.slurm.time: expected minutes"),
        ("timeout_min=1", "jobs.timeout_min: leaves no time"),
        ("slurm.nodes=2-4", "jobs.slurm.nodes: expected a whole number"),
        ("slurm.ntasks_per_node=0", "jobs.slurm.ntasks_per_node: .*at least 1"),
        ("slurm.partion=gpu", "jobs.slurm.partion: .*did you mean 'partition'"),
        ("slurm.partition=[a, b]", "jobs.slurm.partition: expected a single value"),
        ("slurm.exclusive=false", "jobs.slurm.exclusive: .*leave the key out"),
        ("slurm={nodes: 2, use_srun: false}", "jobs.slurm.use_srun: only srun"),
        ("slurm.additional_parameters.array=0-3", "srlab makes the array"),
    ],
)
def test_bad_settings_are_refused_when_the_config_is_read(setting, message):
    assert re.search(message, command("plan", TINY, "jobs.executor=slurm", f"jobs.{setting}", code=2))


def test_the_known_keys_are_submitits():
    assert set(KEYS) == submitit.SlurmExecutor._valid_parameters()


@pytest.mark.parametrize(
    ("visible", "layout", "more", "own"),
    [
        ("0,1,2,3", "4(x2)", {"SLURM_LOCALID": "2"}, [2]),
        ("0,1,2,3", "4,1", {}, [0, 1, 2, 3]),
        ("0,1,2,3", "2(x2),1", {"SLURM_LOCALID": "1"}, [2, 3]),
        ("2", "4(x2)", {"SLURM_LOCALID": "2"}, [0]),
        ("2,3", "2(x2)", {"SLURM_LOCALID": "1", "SLURM_GPUS_PER_TASK": "a100:2"}, [0, 1]),
        ("0,1", "1(x2)", {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ("", "1(x2)", {}, None),
    ],
)
def test_each_task_takes_its_share_of_the_nodes_gpus(visible, layout, more, own):
    step = {"CUDA_VISIBLE_DEVICES": visible, "SLURM_STEP_TASKS_PER_NODE": layout}
    assert membership(step | {"SLURM_NODEID": "1", "SLURM_LOCALID": "0"} | more)["local_device_ids"] == own
