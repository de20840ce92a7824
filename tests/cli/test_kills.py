"""Kills and crowds, through the real command line."""

import signal
from contextlib import chdir

import pytest
from commands import (
    TINY,
    arrays,
    checkpoints,
    command,
    energies,
    finish,
    query,
    runs,
    srlab,
    start,
    tables,
    wait_until,
)

pytestmark = pytest.mark.slow

# Everything that must carry over: chains, smoothed weights, a schedule and a symmetry phase.
LONG = [
    "run",
    TINY,
    "system.field=1",
    "update={name: mssr, smoothing: 0.9}",
    "train={steps: 120, checkpoint_every: 20, warmup: 10, decay: cosine}",
    "train.ramp=[{start: 30, symmetry: translations, n_samples: 48}]",
]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    with chdir(folder):
        command(*LONG)
    return folder


def assert_same(folder, undisturbed):
    assert energies(folder) == energies(undisturbed) and len(energies(folder)) == 120
    assert arrays(checkpoints(folder)[-1]) == arrays(checkpoints(undisturbed)[-1])
    assert tables(folder / "reports/tiny") == tables(undisturbed / "reports/tiny")
    for sql, database in [
        ("SELECT name, status FROM runs ORDER BY name", "mlflow.db"),
        ("SELECT key, step, COUNT(*) FROM metrics GROUP BY key, step", "mlflow.db"),
        ("SELECT number, state FROM trials ORDER BY number", "optuna.db"),
    ]:
        assert query(folder, sql, database) == query(undisturbed, sql, database)


def stop(folder, when, number):
    process = start(folder, *LONG)
    wait_until(when, process)
    process.send_signal(number)
    return finish(process, -number if number == signal.SIGKILL else 128 + number)


def test_a_kill_changes_nothing(folder, undisturbed):
    stop(folder, lambda: checkpoints(folder), signal.SIGKILL)
    command(*LONG)
    assert_same(folder, undisturbed)


@pytest.mark.soak
def test_nor_does_a_stop_of_any_other_kind(folder, undisturbed):
    stop(folder, lambda: list(folder.glob("mlruns/*mlflow.db*")), signal.SIGKILL)
    stop(folder, lambda: checkpoints(folder), signal.SIGKILL)
    saved = len(checkpoints(folder))
    assert "resumes" in stop(folder, lambda: len(checkpoints(folder)) > saved, signal.SIGINT)
    assert {status for _, status in runs(folder, "train") + runs(folder, "experiment")} == {"KILLED"}
    assert int(checkpoints(folder)[-1].stem[5:]) >= energies(folder)[-1][0]
    stop(folder, lambda: len(runs(folder, "trial")) > 1, signal.SIGKILL)
    srlab(folder, *LONG)
    assert_same(folder, undisturbed)


@pytest.mark.soak
def test_three_runs_on_an_empty_store_two_of_them_the_same(folder):
    processes = [
        start(folder, "run", TINY, "experiment=train", f"seed={s}", f"name=run{s}") for s in (0, 0, 1)
    ]
    for process in processes:
        finish(process)
    assert [status for _, status in runs(folder, "train")] == ["FINISHED"] * 2 and len(energies(folder)) == 8


@pytest.mark.soak
def test_two_workers_give_the_serial_result(folder, undisturbed):
    srlab(folder, *LONG, "jobs.workers=2")
    assert len(list(folder.glob(".srlab-jobs/*_result.pkl"))) == 2
    assert_same(folder, undisturbed)


@pytest.mark.soak
def test_a_signal_reaches_the_workers(folder):
    settings = "continuation={updates: 400000, seeds: [1, 2]}"
    process = start(folder, "run", TINY, "experiment=continuation", settings, "jobs.workers=2")
    wait_until(lambda: len({path.parent for path in checkpoints(folder)}) == 3, process)
    process.terminate()
    finish(process, 128 + signal.SIGTERM)
    assert [status for _, status in runs(folder, "train")] == ["FINISHED", "KILLED", "KILLED"]
