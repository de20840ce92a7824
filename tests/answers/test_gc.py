import re
import shutil
from pathlib import Path

import mlflow
import pytest
from commands import TINY, checkpoints, command, query, runs, tables
from filelock import FileLock

import srlab

pytestmark = pytest.mark.slow
TRAIN = ("experiment=train", "system.field=1", "train.checkpoint_every=2")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("littered")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        command("run", TINY, "system.field=1", "train.checkpoint_every=2", "diagnostics.checkpoints=[4]")
        command("run", TINY, *TRAIN, "name=source", "seed=1")
        command("run", TINY, *TRAIN, "name=heir", "train.init=source@2")
        command("run", TINY, *TRAIN, "name=borrower", "train.steps=6")
    return folder


@pytest.fixture
def delete(original, folder):
    shutil.copytree(original, folder, dirs_exist_ok=True)
    command("list")
    client = mlflow.MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")

    def with_children(run_id):
        for child in client.search_runs(["1"], f"tags.mlflow.parentRunId = '{run_id}'"):
            with_children(child.info.run_id)
        client.delete_run(run_id)

    return lambda *names: [with_children(srlab.load(name).id) for name in names]


def test_it_lists_first_and_spares_what_a_kept_run_or_a_warm_start_needs(delete, folder):
    delete("tiny", "source")
    before, size = runs(folder, "experiment"), Path("mlruns/mlflow.db").stat().st_size
    listed = command("gc")
    assert re.search(r"stays, as 'heir.*' needs it: deleted run 'source: training'", listed), listed
    assert "deleted run 'step 4: methods'" in listed and runs(folder, "experiment") == before

    command("gc", "--yes")
    assert (
        len(runs(folder, "experiment")) == 2
        and len(runs(folder, "train")) == 3
        and not runs(folder, "ablate")
    )
    assert {path.name for path in Path("mlruns/artifacts").iterdir()} <= {
        row[0] for row in query(folder, "SELECT run_uuid FROM runs")
    }
    assert Path("mlruns/mlflow.db").stat().st_size < size and not query(
        folder, "SELECT * FROM studies", "optuna.db"
    )
    assert "0 runs and 0 checkpoints" in command("gc") and srlab.load("heir").step == 8


def test_checkpoints_go_only_if_asked_and_no_command_has_to_train_again(delete, folder, monkeypatch):
    every, reported = checkpoints(folder), tables("reports/tiny")
    command("gc", "--yes")
    assert checkpoints(folder) == every
    command("gc", "--checkpoints", "--yes")
    kept = [
        sorted(int(p.stem[5:]) for p in checkpoints(folder) if run_id in str(p))
        for run_id, _ in runs(folder, "train")
    ]
    assert kept == [[4, 6, 8], [2, 8], [8]]
    monkeypatch.setattr("srlab.stages.train_loop.TrainingLoop.step", None)
    command("run", TINY, "system.field=1", "train.checkpoint_every=2", "diagnostics.checkpoints=[4]")
    command("run", TINY, *TRAIN, "name=heir", "train.init=source@2")
    assert tables("reports/tiny") == reported and srlab.load("borrower").step == 6


def test_nothing_goes_that_a_live_run_may_have_picked_up(delete, folder):
    delete("heir")
    client, every = mlflow.MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db"), checkpoints(folder)
    live = srlab.load("borrower").id
    client.update_run(live, "RUNNING")
    with FileLock("mlruns/locks/live.lock"):
        assert (
            "a live run may be using it" in command("gc", "--checkpoints", "--yes")
            and checkpoints(folder) == every
        )
        client.set_tag(live, "srlab.entered", "1e11")  # as if it had begun after the deletion
        assert "3 runs and 0 checkpoints" in command("gc", "--checkpoints", "--yes")


def test_an_unfinished_experiment_keeps_its_checkpoints_and_a_copy_leaves_the_originals_files(delete, folder):
    client, every = mlflow.MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db"), checkpoints(folder)
    for name in ("tiny", "source", "heir"):
        client.set_terminated(srlab.load(name).id, "KILLED")
    experiment = client.create_experiment("elsewhere", (folder / "original").as_uri())
    outside = client.create_run(experiment, tags={"srlab.stage": "script"}).info.run_id
    client.log_text(outside, "mine", "file.txt")
    client.delete_run(outside)
    assert "outside this store" in command("gc", "--checkpoints", "--yes")
    assert checkpoints(folder) == every and list(folder.glob("original/*/artifacts/file.txt"))
