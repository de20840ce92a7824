"""Running srlab as a user does, and reading what it stored."""

import io
import os
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import DEFAULT, patch

import numpy as np
import pytest
import submitit  # noqa: F401  (first imported under a redirection, it would close pytest's stderr)

from srlab import cli
from srlab.experiments.catalog import load
from srlab.experiments.reporting import publish
from srlab.store.names import folder_name

SRLAB = [sys.executable, "-m", "srlab"]
UNDRAWN = [sys.executable, "-P", str(Path(__file__).with_name("undrawn.py"))]
TINY = str(Path(__file__).parent / "data" / "tiny.yaml")


def start(folder, *arguments, env=None, draws=False, **options):
    program = UNDRAWN if arguments[:1] in [("run",), ("report",)] and not draws else SRLAB
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [*program, *arguments], cwd=folder, env=os.environ | (env or {}), **pipes, **options
    )


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == code, out + err
    assert "Traceback" not in err, err
    return out + err


def srlab(folder, *arguments, code=0, **options):
    return finish(start(folder, *arguments, **options), code)


def command(*arguments, code=0):
    """The command line in this process, which keeps its own devices and signal handlers."""
    output, inert = io.StringIO(), dict.fromkeys(["configure", "stop_on_signals"], DEFAULT)
    with (
        patch.multiple("srlab.stages.launch.process", **inert),
        patch("sys.argv", ["srlab", *arguments]),
        patch("sys.path", list(sys.path)),
        redirect_stdout(output),
        redirect_stderr(output),
        pytest.raises(SystemExit) as ended,
    ):
        cli.main()
    assert (ended.value.code or 0) == code, output.getvalue()
    return output.getvalue()


def run_here(source, *overrides):
    """In this process, which is quicker. Returns the context and the report's folder."""
    from srlab.experiments.runner import experiment

    with experiment(load(source, overrides)) as context:
        report = Path("reports", folder_name(context.config.name)).resolve()
        publish(context.store, context.store.info(context.parent), report.parent)
    return context, report


def stop_at(monkeypatch, step, error):
    from srlab.stages import train_loop

    real = train_loop.TrainingLoop.step

    def stopping(self, config, now, rate):
        if now.step == step:
            self.checkpoints.run.flush()
            raise error
        return real(self, config, now, rate)

    monkeypatch.setattr(train_loop.TrainingLoop, "step", stopping)


def wait_until(condition, process=None, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def query(folder, sql, database="mlflow.db"):
    with closing(sqlite3.connect(Path(folder, "mlruns", database), timeout=30)) as connection:
        return connection.execute(sql).fetchall()


def runs(folder, stage):
    """(id, status) of each run of a stage."""
    where = f"key = 'srlab.stage' AND value = '{stage}' ORDER BY start_time"
    return query(folder, f"SELECT run_uuid, status FROM runs JOIN tags USING (run_uuid) WHERE {where}")


def energies(folder):
    run = runs(folder, "train")[0][0]
    return query(
        folder, f"SELECT step, value FROM metrics WHERE key = 'energy' AND run_uuid = '{run}' ORDER BY step"
    )


def checkpoints(folder):
    return sorted(Path(folder).glob("mlruns/artifacts/*/artifacts/checkpoints/step_*.npz"))


def arrays(path):
    with np.load(path) as archive:
        return {key: value.tobytes() for key, value in archive.items()}


def tables(report):
    return {path.name: path.read_text() for path in Path(report).glob("*.csv")}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def last_metrics(stage):
    """Of the latest run of a stage, by MLflow's own client."""
    import mlflow

    return (
        mlflow.MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
        .get_run(runs(".", stage)[-1][0])
        .data.metrics
    )
