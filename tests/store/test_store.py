import errno
import getpass
import json
import math
import os
import pickle
import sqlite3
import subprocess
import sys
from contextlib import closing
from importlib import metadata

import jax.numpy as jnp
import numpy as np
import pytest

from srlab.errors import InputError
from srlab.redaction import redact
from srlab.store.checkpoints import Checkpoint, Checkpoints
from srlab.store.formats import DamagedError, decode_arrays, decode_json
from srlab.store.location import Location
from srlab.store.lookup import RunIndex
from srlab.store.run import Run, claim
from srlab.store.store import STAGE, Store
from srlab.store.studies import Range, Studies, Trial, best, propose, should_prune


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return Store(Location(tmp_path_factory.mktemp("odd") / "50%25 of it?é#" / "mlruns"))


@pytest.fixture
def run(store):
    return Run(store, store.create("a run", {STAGE: "test"}))


def checkpoint(step):
    return Checkpoint(
        step, np.arange(3.0) + step, {"previous": np.ones(3)}, {"candidate-0": np.ones((2, 2))}, {}
    )


def test_an_odd_path_is_used_as_it_is(store):
    assert (store.location.folder / "mlflow.db").exists() and len(
        list(store.location.folder.parents[1].iterdir())
    ) == 1


def test_jax_scalars_complex_values_and_infinity_arrive(run):
    run.log({"a": jnp.float32(0.5), "z": np.complex128(1 + 2j), "w": jnp.array(3 - 4j), "i": np.inf})
    run.flush()
    metrics = dict(run.store.info(run.id).metrics)
    assert math.isnan(metrics.pop("i"))
    assert metrics == {"a": 0.5, "z": 1, "z_imag": 2, "w": 3, "w_imag": -4}


def test_every_history_is_read_at_once(run):
    for step in range(3):
        run.log({"energy": -step} | ({"rare": {"x": 5}} if step == 1 else {}), step)
    run.flush()
    assert run.store.metrics(run.id) == {"energy": {0: 0, 1: -1, 2: -2}, "rare/x": {1: 5}}
    assert run.store.experiment_name(run.store.info(run.id).experiment_id) == "srlab"


@pytest.mark.parametrize("step", [np.array(0.5), 0.5, "1"])
def test_a_step_that_is_no_integer_reaches_no_table(run, step):
    with pytest.raises(TypeError):
        run.store.log(run.id, [("fine", 1.0, 0, 0), ("a", 1.0, 0, step)])
    assert run.store.metrics(run.id) == {}


def test_a_numpy_step_is_stored_as_an_integer(run):
    run.store.log(run.id, [("a", np.float32(0.5), 0, np.int64(3))])
    assert run.store.history(run.id, "a") == {3: 0.5}


def test_a_run_has_mlflows_source_tags(store, tmp_path, monkeypatch):
    def git(*arguments):
        identity = ["-c", "user.name=a", "-c", "user.email=a@example.org"]
        return subprocess.check_output(["git", *identity, *arguments], cwd=tmp_path, text=True).strip()

    script = tmp_path / "mine.py"
    script.touch()
    git("init", "-q")
    git("commit", "-q", "--allow-empty", "-m", "first")
    monkeypatch.setattr(sys, "argv", [str(script)])
    run = Run(store, store.create("a run", {}))
    with run.working({}):
        tags = store.info(run.id).tags
    assert tags["mlflow.source.git.commit"] == git("rev-parse", "HEAD")
    assert (tags["mlflow.source.name"], tags["mlflow.source.type"]) == (str(script), "LOCAL")
    assert tags["mlflow.user"] == getpass.getuser()
    assert tags["version.omegaconf"] == metadata.version("omegaconf")


def test_a_full_disk_leaves_the_last_checkpoint(run, monkeypatch):
    saved = Checkpoints(run, {})
    saved.save(checkpoint(1))

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for step in (1, 2):
        with pytest.raises(OSError, match="No space"):
            saved.save(checkpoint(step))
    assert run.store.files(run.id, "checkpoints") == ["step_000001.npz"]
    np.testing.assert_array_equal(saved.load(1).coordinates, [1, 2, 3])


def test_a_checkpoint_loads_under_no_other_config(run):
    Checkpoints(run, {"model": {"alpha": 1}, "sampling": {"n_chains": 2}}).save(checkpoint(1))
    with pytest.raises(InputError, match="does not match the config in: sampling"):
        Checkpoints(run, {"model": {"alpha": 1}, "sampling": {"n_chains": 4}}).latest_before(5)


def test_truncation_anywhere_is_noticed(run):
    Checkpoints(run, {}).save(checkpoint(1))
    data = run.store.read(run.id, "checkpoints/step_000001.npz")
    for length in range(0, len(data) - 1, 13):
        with pytest.raises(DamagedError):
            decode_arrays(data[:length], "it")


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "bad.npz", header=np.array([{"format": 1}], dtype=object))
    for data in ((tmp_path / "bad.npz").read_bytes(), pickle.dumps({"format": 1})):
        with pytest.raises(DamagedError):
            decode_arrays(data, "it")


def test_newer_formats_are_refused(tmp_path, store):
    with pytest.raises(InputError, match="upgrade srlab"):
        decode_json(b'{"format": 99}', "it")
    with pytest.raises(InputError, match="upgrade srlab"):
        store.info(store.create("future", {"srlab.format": "99"}))
    (tmp_path / "store.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="upgrade srlab"):
        Store(Location(tmp_path))


def test_reading_goes_past_a_thousand_runs_and_skips_deleted_ones(store):
    first = store.create("first", {STAGE: "experiment"})
    with closing(sqlite3.connect(store.location.folder / "mlflow.db")) as database, database:
        for i in range(1100):
            database.execute(
                "INSERT INTO runs (run_uuid, name, status, start_time, lifecycle_stage, artifact_uri, experiment_id, user_id) "
                "SELECT ?, 'copy', status, start_time + 1, ?, artifact_uri, experiment_id, user_id FROM runs WHERE run_uuid = ?",
                (f"{i:032x}", "deleted" if i < 10 else "active", first),
            )
            database.execute(
                "INSERT INTO tags (key, value, run_uuid) VALUES (?, 'experiment', ?)", (STAGE, f"{i:032x}")
            )
    assert len(RunIndex(store).runs) == 1091


@pytest.mark.parametrize(
    ("error", "status"), [(ValueError("why"), "FAILED"), (KeyboardInterrupt(), "KILLED")]
)
def test_a_run_that_ends_badly_is_flushed_and_marked(store, error, status):
    with pytest.raises(type(error)), claim(store, "test", status, "x") as run, run.working({}):
        run.log({"energy": 1.0}, 3)
        raise error
    assert store.info(run.id).status == status and store.history(run.id, "energy") == {3: 1.0}


def test_a_run_that_works_again_keeps_its_params_and_loses_its_error(store):
    with pytest.raises(ValueError), claim(store, "test", "again", "x") as run, run.working({"h": 1}):
        raise ValueError("why")
    with run.working({"h": 2, "j": 3}):
        seen = store.last_seen(run.id)
        assert seen == store.info(run.id) and seen.status == "RUNNING"
    info = store.info(run.id)
    assert info.finished and info.params == {"h": "1", "j": "3"} and not info.tags["srlab.error"]


def test_passwords_are_hidden():
    assert (
        redact("at postgresql://me:p@ss/w0rd@host/db?password=x&a=1")
        == "at postgresql://me:***@host/db?password=***&a=1"
    )
    assert redact("http://localhost:5000/path") == "http://localhost:5000/path"


def test_a_study_takes_each_trial_once_and_a_resumed_search_moves_on(store):
    studies, space = Studies(store.location), {"shift": Range(1e-8, 1.0, True)}
    trials = [
        Trial(i, p, value=float(i), curve={1: float(i)}) for i, p in enumerate(propose(space, [], 3, 0))
    ]
    for trial in trials[::-1] + trials:
        studies.add("it's 100%", space, trial)
    assert studies.trials("it's 100%") == trials and best(trials).index == 0
    assert propose(space, trials, 2, 0) == propose(space, trials, 2, 0) != [t.params for t in trials[:2]]
    assert should_prune(space, trials, {1: 5.0}) and not should_prune(space, trials, {1: 0.5})


def test_a_run_that_is_gone_for_good_counts_as_deleted(store):
    assert store.info("f" * 32).deleted


def test_an_optuna_storage_that_cannot_be_opened_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"tracking\.optuna_storage"):
        Studies(Location(tmp_path, optuna_server="nosuchdialect://")).check()
