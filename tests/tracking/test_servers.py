"""Shared servers, on loopback."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from commands import (
    free_port,
    is_listening,
    srlab,
    wait_until,
)

from srlab.tracking.location import Location
from srlab.tracking.run import Run
from srlab.tracking.store import Store

PASSWORD = "s3cr3t-of-the-test"


@contextmanager
def mlflow_server(folder, backend, port):
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    env = os.environ | {"MLFLOW_BACKEND_STORE_URI": backend, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = subprocess.Popen([*command, "--artifacts-destination", folder / "served"], cwd=folder, env=env)
    try:
        wait_until(lambda: is_listening(port), server)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait(60)
        wait_until(lambda: not is_listening(port))


def test_a_server_that_is_away_for_a_minute_loses_no_metrics(folder):
    from concurrent.futures import ThreadPoolExecutor

    backend, port = f"sqlite:///{folder}/server.db", free_port()
    with mlflow_server(folder, backend, port) as uri:
        store = Store(Location(folder, uri))
        run = Run(store, store.create("patient", {}))

    def log():
        for step in range(700):
            run.log({"energy": step}, step)
        run.flush()

    with ThreadPoolExecutor() as threads:
        logging = threads.submit(log)
        time.sleep(50)  # and the restart takes the rest
        with mlflow_server(folder, backend, port):
            logging.result(timeout=200)
            assert [m.step for m in store._client.get_metric_history(run.id, "energy")] == list(range(700))


@pytest.fixture
def postgres():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or list(
        filter(None, [shutil.which("initdb")])
    )
    if not found:
        assert not os.environ.get("SRLAB_REQUIRE_POSTGRES"), "PostgreSQL is required and missing"
        pytest.skip("PostgreSQL is not installed")
    port, user = free_port(), "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as home:

        def call(tool, *arguments):
            env = os.environ | {"PGPASSWORD": PASSWORD}
            subprocess.run(
                [Path(found[-1]).with_name(tool), *arguments], cwd=home, user=user, env=env, check=True
            )

        Path(home, "password").write_text(PASSWORD)
        if user:
            shutil.chown(home, user)
        call("initdb", "-D", "data", "-U", "lab", "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8")
        call("pg_ctl", "-D", "data", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {home} -F", "-w", "start")
        try:
            for name in ("mlflow", "optuna"):
                call("createdb", "-h", "127.0.0.1", "-p", str(port), "-U", "lab", name)
            yield f"postgresql+psycopg2://lab:{PASSWORD}@127.0.0.1:{port}"
        finally:
            call("pg_ctl", "-D", "data", "-m", "immediate", "stop")


def test_the_smoke_pipeline_on_a_labs_servers(postgres, tmp_path_factory):
    served, work, elsewhere = (tmp_path_factory.mktemp(name) for name in ("served", "work", "elsewhere"))
    with mlflow_server(served, f"{postgres}/mlflow", free_port()) as uri:
        env = {"MLFLOW_TRACKING_URI": uri}
        output = srlab(
            work, "run", "tfim-ablation", "scale=smoke", f"tracking.optuna_storage={postgres}/optuna", env=env
        )
        output += srlab(elsewhere, "report", env=env)
        stored = repr(Store(Location(work, uri)).tagged("srlab.stage", "experiment"))
    table = "reports/tfim-ablation-smoke/ablation.csv"
    assert (work / table).read_text() == (elsewhere / table).read_text()
    assert [path.name for path in work.iterdir()] == ["reports"] and "lab:***@" in stored
    files = [
        path.read_bytes() for home in (served, work, elsewhere) for path in home.rglob("*") if path.is_file()
    ]
    assert all(PASSWORD.encode() not in data for data in [*files, (output + stored).encode()])
