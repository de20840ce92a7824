"""Opening a store: creating, migrating and mending it, and leaving live runs alone."""

import json
import logging
import math
import os
import shutil
import sqlite3
import subprocess
import tarfile
from contextlib import closing
from importlib import metadata, resources
from pathlib import Path

import commands
import mlflow
import numpy as np
import psutil
import pytest
from alembic import command
from alembic.config import Config

import srlab
from srlab.errors import InputError
from srlab.store import schema
from srlab.store.location import Location
from srlab.store.run import Run, claim
from srlab.store.store import STAGE, Store
from srlab.store.studies import Studies

BY_URI = "sqlite:///mlruns/mlflow.db"


@pytest.fixture
def here(folder):
    return Location(folder / "mlruns")


def sql(location, statement, *values):
    with closing(sqlite3.connect(location.embedded.database)) as database, database:
        return database.execute(statement, values).fetchall()


def saved_run(store):
    run = Run(store, store.create("a run", {STAGE: "test"}))
    run.save("result.json", {"energy": -1})
    return run.id


def assert_readable(location, run_id):
    """By srlab, and by MLflow itself."""
    store = Store(location)
    assert Run(store, run_id).load() == {"energy": -1}
    assert "result.json" in [item.path for item in store._client.list_artifacts(run_id)]


def mark(location, version):
    (location.folder / "store.json").write_text(json.dumps({"format": 1, "mlflow": version}))


def test_the_stores_own_uri_is_the_same_store(here, tmp_path_factory):
    by_uri = Location(here.folder, BY_URI)
    from_afar = Location(tmp_path_factory.mktemp("afar") / "mlruns", f"sqlite:///{here.embedded.database}")
    run_ids = [saved_run(Store(location)) for location in (by_uri, here, from_afar)]
    for location in (here, by_uri, from_afar):
        assert location.lock("x").lock_file == here.lock("x").lock_file
        for run_id in run_ids:
            assert_readable(location, run_id)


def made_by_uri(location):
    """As the last release left it: MLflow chose the artifacts' place."""
    store = Store(location)
    store._client.create_experiment("srlab", str(location.folder / "1"), {"srlab.format": "1"})
    run_id = saved_run(store)
    assert (location.folder / "1" / run_id / "artifacts" / "result.json").exists()
    return run_id


def test_a_store_made_by_uri_opens_without_it_and_can_be_moved(here, folder):
    run_id = made_by_uri(here)
    assert_readable(here, run_id)
    (folder / "moved").mkdir()
    assert_readable(Location(here.folder.rename(folder / "moved" / "mlruns")), run_id)


@pytest.mark.parametrize("uri", [None, BY_URI])
def test_artifacts_that_a_rewritten_path_left_behind_are_recovered(here, uri):
    run_id, place = made_by_uri(here), here.embedded.artifacts.as_uri()
    sql(here, "UPDATE experiments SET artifact_location = ? WHERE experiment_id = 1", place)
    sql(here, "UPDATE runs SET artifact_uri = ?", f"{place}/{run_id}/artifacts")
    older, newer = (
        home / run_id / "artifacts" / "twice" for home in (here.folder / "1", here.embedded.artifacts)
    )
    newer.parent.mkdir(parents=True)
    older.write_text("older")
    newer.write_text("newer")
    assert_readable(Location(here.folder, uri), run_id)
    assert (older.read_text(), newer.read_text()) == ("older", "newer")


def test_a_foreign_experiment_keeps_its_paths_and_tags(here, folder):
    client = Store(here)._client
    mine = client.create_experiment("mine", (folder / "own" / "artifacts").as_uri())
    run_id = saved_run(Store(here, "mine"))
    assert_readable(here, run_id)
    assert (folder / "own" / "artifacts" / run_id / "artifacts" / "result.json").exists()
    assert client.get_experiment(mine).tags == {}
    assert [run.id for run in Store(here).tagged(STAGE, "test")] == [run_id]


def test_a_reader_by_another_path_leaves_a_live_runs_paths(here, folder):
    store, mount = Store(here), folder / "mount"
    mount.symlink_to(here.folder)
    with claim(store, "test", "live", "live") as run:
        run.save("result.json", {"energy": -1})
        before = here.embedded.database.read_bytes()
        assert Run(Store(Location(mount)), run.id).load() == {"energy": -1}
        assert here.embedded.database.read_bytes() == before


def test_another_version_with_the_same_tables_touches_no_database(here, monkeypatch):
    with claim(Store(here), "test", "live", "live"):
        mark(here, "3.18.1")
        before = here.embedded.database.stat().st_ino, here.embedded.database.read_bytes()
        monkeypatch.setattr(subprocess, "run", None)
        Store(here).tagged(STAGE, "test")
    assert (here.embedded.database.stat().st_ino, here.embedded.database.read_bytes()) == before
    marker = json.loads((here.folder / "store.json").read_text())
    assert (marker["mlflow"], marker["format"]) == (metadata.version("mlflow"), 1)


@pytest.fixture
def outdated(here):
    """A store with a run, taken back one revision by MLflow's own migration."""
    store = Store(here)
    run_id = saved_run(store)
    config = Config()
    config.set_main_option("script_location", str(resources.files("mlflow") / "store" / "db_migrations"))
    config.set_main_option("sqlalchemy.url", here.mlflow_uri())
    command.downgrade(config, "-1")
    mark(here, "3.0.0")
    assert schema.revision(f"sqlite:///{here.embedded.database}") == schema.known_revisions()[1]
    return store, run_id


@pytest.mark.slow
def test_older_tables_are_migrated_in_place_once_no_run_is_live(here, outdated):
    store, run_id = outdated
    inode, before = here.embedded.database.stat().st_ino, here.embedded.database.read_bytes()
    store.acquire("live", "live")
    with pytest.raises(InputError, match=r"a run is using it.*MLflow 3\.0\.0"):
        Store(here)
    assert here.embedded.database.read_bytes() == before
    store.release("live")
    assert_readable(here, run_id)
    assert schema.revision(here.mlflow_uri()) == schema.known_revisions()[0]
    assert here.embedded.database.stat().st_ino == inode and not list(here.folder.glob(".*"))
    store.log(run_id, tags={"opened": "before the migration"})
    assert "opened" in Store(here).info(run_id).tags


def test_a_write_during_migration_is_not_lost(here, outdated, monkeypatch):
    store, run_id = outdated
    monkeypatch.setattr(schema, "_upgrade", lambda *_: store.log(run_id, [("late", 1.0, 0, 0)]))
    with pytest.raises(InputError, match="being written to"):
        Store(here)
    assert sql(here, "SELECT key FROM metrics") == [("late",)]


def test_a_users_own_database_is_never_migrated(here, outdated, folder):
    own = Path(shutil.copy(here.embedded.database, folder / "own.db"))
    with pytest.raises(InputError, match="mlflow db upgrade"):
        Store(Location(here.folder, f"sqlite:///{own}"))
    assert own.read_bytes() == here.embedded.database.read_bytes()


def test_newer_tables_are_refused(here):
    Store(here)
    sql(here, "UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(InputError, match="newer MLflow"):
        Store(here)


def test_new_stores_are_apart_and_no_open_file_is_renamed(folder, monkeypatch):
    replace = Path.replace

    def as_on_windows(path, target):
        assert not {str(path), str(target)} & {file.path for file in psutil.Process().open_files()}
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    first, second = Location(folder / "first"), Location(folder / "second")
    saved_run(Store(first))
    Studies(first).check()
    assert_readable(second, saved_run(Store(second)))
    assert sql(second, "SELECT count(*) FROM runs") == [(1,)]
    assert Store(second)._client.get_experiment("0").artifact_location == (second.folder / "0").as_uri()


@pytest.mark.parametrize("srlab_came_first", [False, True])
def test_a_users_file_store_sees_nothing_malformed(here, srlab_came_first, monkeypatch, caplog):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    run_ids = [saved_run(Store(here))] if srlab_came_first else []
    theirs = mlflow.MlflowClient(here.folder.as_uri())
    theirs.create_experiment("theirs")
    with claim(Store(here), "test", "new", "new") as run:
        run.save("result.json", {"energy": -1})
    for run_id in [*run_ids, run.id]:
        assert_readable(here, run_id)
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        assert "theirs" in [experiment.name for experiment in theirs.search_experiments()]
    assert "Malformed" not in caplog.text


@pytest.mark.parametrize("stored", [np.float64, np.float32, float])
def test_times_in_the_step_column_are_repaired_once(here, stored, monkeypatch):
    store = Store(here)
    run_id = store.create("ground state, then evolution", {STAGE: "script"})
    store.log(run_id, [("energy", -1.0, 0, 0), ("energy", -2.0, 1, 1)])
    times = [0.0, 0.5, 1.0, 1.5]
    for time, value in zip(times, [3.0, 4.0, None, 6.0], strict=True):
        step = time if stored is float else stored(time).tobytes()
        for key, number in (("Generator", value), ("t", time)):
            row = (key, number or 0.0, 7, step, number is None, run_id)
            for table in ("metrics", "latest_metrics"):
                columns = "key, value, timestamp, step, is_nan, run_uuid"
                sql(here, f"INSERT OR REPLACE INTO {table} ({columns}) VALUES (?, ?, ?, ?, ?, ?)", *row)
    mark(here, metadata.version("mlflow"))
    Store(here)
    monkeypatch.setattr("srlab.store.embedded.repair_steps", None)
    repaired = Store(here).metrics(run_id)
    assert math.isnan(repaired["Generator"].pop(4))
    assert repaired == {
        "energy": {0: -1, 1: -2},
        "Generator": {2: 3, 3: 4, 5: 6},
        "t": dict(enumerate(times, 2)),
    }
    assert sql(here, "SELECT step, value FROM latest_metrics WHERE key = 'Generator'") == [(5, 6.0)]
    assert store._client.get_run(run_id).to_proto().data.metrics  # what the UI asks for


@pytest.mark.slow
def test_a_read_only_store_is_listed_loaded_and_reported_but_never_written(folder, monkeypatch):
    """Root may write anywhere, so the system is made to say no."""
    with tarfile.open(Path(commands.TINY).with_name("store-format-1.tar.xz")) as archive:
        archive.extractall(folder, filter="data")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path("mlruns").rglob("*")}

    before, access = contents(), os.access
    monkeypatch.setattr(os, "access", lambda path, mode: "mlruns" not in str(path) and access(path, mode))
    assert "FINISHED  tiny" in commands.command("list") and "left out" not in commands.command(
        "report"
    ) + commands.command("compare", "tiny")
    assert (
        srlab.load("tiny", field=1.0).state.n_parameters
        and Studies(Location.here())._storage.get_all_studies()
    )
    assert "read-only" in commands.command("run", "tiny.yaml", "seed=1", code=2) and contents() == before
