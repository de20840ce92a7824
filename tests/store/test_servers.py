"""Shared servers, on loopback."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from commands import (
    TINY,
    command,
    free_port,
    is_listening,
    srlab,
    wait_until,
)
from tiers import long

from srlab import load
from srlab.errors import InputError
from srlab.store import uris
from srlab.store.location import Location
from srlab.store.run import Run
from srlab.store.store import STAGE, Store
from srlab.store.studies import Range, Studies, Trial

PASSWORD = "s3cr3t-of-the-test"


@contextmanager
def mlflow_server(folder, backend, port):
    serve = [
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
    server = subprocess.Popen([*serve, "--artifacts-destination", folder / "served"], cwd=folder, env=env)
    try:
        wait_until(lambda: is_listening(port), server)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait(60)
        wait_until(lambda: not is_listening(port))


@pytest.mark.soak
def test_a_server_that_is_away_for_a_minute_loses_no_metrics(folder, monkeypatch):
    """The client's pauses are counted, not waited for, and the server starts when they come to a minute."""
    backend, port, pauses = Store(Location(folder / "backend")), free_port(), []
    run = Run(Store(Location(folder, f"http://127.0.0.1:{port}")), backend.create("patient", {}))
    with ExitStack() as running:

        def pause(seconds):
            pauses.append(seconds)
            if sum(pauses) >= 60 and not is_listening(port):
                running.enter_context(mlflow_server(folder, backend.location.mlflow_uri(), port))

        monkeypatch.setattr("urllib3.util.retry.time", SimpleNamespace(sleep=pause))
        for step in range(700):
            run.log({"energy": step}, step)
        run.flush()
    assert sum(pauses) >= 60
    assert [m.step for m in backend._client.get_metric_history(run.id, "energy")] == list(range(700))


@pytest.fixture(scope="module")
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
        call(
            "initdb",
            "-N",
            "-D",
            "data",
            "-U",
            "lab",
            "--pwfile",
            "password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
        )
        call("pg_ctl", "-D", "data", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {home} -F", "-w", "start")
        try:
            for name in ("mlflow", "optuna", "direct"):
                call("createdb", "-h", "127.0.0.1", "-p", str(port), "-U", "lab", name)
            yield f"postgresql://lab:{PASSWORD}@127.0.0.1:{port}"
        finally:
            call("pg_ctl", "-D", "data", "-m", "immediate", "stop")


@pytest.mark.slow
@pytest.mark.parametrize("driver", [long("psycopg"), "psycopg2"])
def test_a_plain_uri_works_with_either_driver_and_outlives_its_connections(
    postgres, driver, folder, monkeypatch
):
    import psycopg

    monkeypatch.setattr(uris, "find_spec", lambda name: name == driver)
    location, space = Location(folder, f"{postgres}/direct", f"{postgres}/optuna"), {"x": Range(0, 1)}
    store, studies = Store(location), Studies(location)
    run, trials = (
        Run(store, store.create("long", {STAGE: driver})),
        [Trial(i, {"x": 0.5}, value=1.0) for i in (0, 1)],
    )
    for trial in trials:
        studies.add(driver, space, trial)
        with run.working({"h": 1}):
            run.log({"energy": 1.0}, trial.index)
            run.save("result.json", {"index": trial.index})
        with closing(psycopg.connect(f"{postgres}/postgres")) as admin:
            dropped = admin.execute(
                "SELECT datname, pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
                "WHERE datname IN ('direct', 'optuna')"
            )
            assert {name for name, _ in dropped} == {"direct", "optuna"}
    assert studies.trials(driver) == trials and studies._storage.engine.driver == driver
    assert store.history(run.id, "energy") == {0: 1.0, 1: 1.0} and run.load() == {"index": 1}
    assert [info.id for info in store.tagged(STAGE, driver)] == [run.id]


def test_postgres_without_a_driver_names_the_extra(folder, monkeypatch):
    monkeypatch.setattr(uris, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="'postgres' extra"):
        Store(Location(folder, f"postgresql://127.0.0.1:{free_port()}/mlflow"))


@pytest.mark.soak
def test_the_whole_pipeline_on_a_labs_servers(postgres, tmp_path_factory, monkeypatch):
    served, work, elsewhere = (tmp_path_factory.mktemp(name) for name in ("served", "work", "elsewhere"))
    with mlflow_server(served, uris.with_driver(f"{postgres}/mlflow"), free_port()) as uri:
        env = {"MLFLOW_TRACKING_URI": uri}
        overrides = "diagnostics.n_checkpoints=1", f"tracking.optuna_storage={postgres}/optuna"
        output = srlab(work, "run", TINY, *overrides, env=env)
        monkeypatch.chdir(elsewhere)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        output += command("report")
        loaded = load("tiny", field=1.0)
        assert len(loaded.metrics) == 8 and loaded.state.expect(loaded.hamiltonian).mean.real < -6
        stored = repr(Store(Location(work, uri)).tagged("srlab.stage", "experiment"))
    table = "reports/tiny/ablation.csv"
    assert (work / table).read_text() == (elsewhere / table).read_text()
    assert [path.name for path in work.iterdir()] == ["reports"] and "lab:***@" in stored
    files = [
        path.read_bytes() for home in (served, work, elsewhere) for path in home.rglob("*") if path.is_file()
    ]
    assert all(PASSWORD.encode() not in data for data in [*files, (output + stored).encode()])
