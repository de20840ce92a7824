"""Reuse, extension and damage, on a real store."""

import shutil
import tarfile
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from commands import TINY, arrays, checkpoints, command, energies, query, run_here, runs, srlab, tables
from loading import perform

from srlab.errors import InputError, NumericalError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run_here(TINY)
    return folder


@pytest.fixture
def copied(original, folder):
    shutil.copytree(original / "mlruns", folder / "mlruns")
    return folder


def counts(folder):
    return [len(runs(folder, stage)) for stage in ("experiment", "train", "sweep", "tune", "trial", "ablate")]


def test_what_an_ablation_stores(original):
    assert counts(original) == [1, 1, 2, 2, 6, 2] and [step for step, _ in energies(original)] == list(
        range(8)
    )
    keys = {
        key
        for (key,) in query(
            original, "SELECT key FROM metrics UNION SELECT key FROM params UNION SELECT key FROM tags"
        )
    }
    assert keys >= {
        "relative_error",
        "acceptance",
        "shift/0",
        "weight/0",
        "update_norm",
        "seconds/sampling",
        "lambda_single",
    }
    assert keys >= {"seed", "update.shift", "version.netket", "code.commit", "hardware.cpu"}
    table, sweep, shifts = (
        pd.read_csv(original / f"reports/tiny/{name}.csv") for name in ("ablation", "sweep", "shifts")
    )
    assert list(table.columns) == ["method", "residual", "residual_se", "variance", "variance_se"]
    residual = table.set_index("method")["residual"]
    assert (
        " ".join(residual.index)
        == "none sr bagged bagged_tuned shared_uniform shared_stacked independent_uniform mssr"
    )
    at_training_shift = sweep.query("shift == 1e-3").set_index("method")["residual"]
    assert residual[["sr", "bagged"]].tolist() == pytest.approx(
        at_training_shift[["sr", "bagged"]].tolist(), rel=1e-9
    )
    best = query(
        original,
        "SELECT MIN(value) FROM trial_values JOIN trials USING (trial_id) GROUP BY study_id",
        "optuna.db",
    )
    assert (
        residual["bagged_tuned"] == pytest.approx((best[0][0] + best[1][0]) / 2, rel=1e-9)
        and len(shifts) == 2
    )


@pytest.mark.soak
def test_a_moved_store_gives_the_same_tables_in_a_new_process(original, copied):
    srlab(copied, "report", "--out", "rebuilt")
    assert tables(copied / "rebuilt/tiny") == tables(original / "reports/tiny") != {}
    assert all(uri.startswith(copied.as_uri()) for (uri,) in query(copied, "SELECT artifact_uri FROM runs"))


def test_only_what_changed_is_run_again(copied):
    perform(TINY)
    assert counts(copied) == [1, 1, 2, 2, 6, 2]
    run_here(TINY, "diagnostics.spectrum=nonzero", "name=<b>'x' 100%_/../")
    assert counts(copied) == [2, 1, 2, 2, 6, 4]
    _, report = run_here(TINY, "tune.sampler=tpe", "tune.n_trials=3", "tune.wave=2")
    assert counts(copied) == [3, 1, 2, 4, 12, 6]
    assert not set(pd.read_csv(report / "shifts.csv")["lambda_tuned"]) & {1e-4, 1e-3, 1e-2}


def test_more_steps_extend_the_run_exactly(copied, tmp_path_factory, monkeypatch):
    perform(TINY, "experiment=train", "train.steps=11")
    fresh = tmp_path_factory.mktemp("fresh")
    monkeypatch.chdir(fresh)
    perform(TINY, "experiment=train", "train.steps=11")
    assert len(runs(copied, "train")) == 1 and energies(copied) == energies(fresh)
    assert arrays(checkpoints(copied)[-1]) == arrays(checkpoints(fresh)[-1])


def test_a_truncated_checkpoint_falls_back_with_a_warning(original, copied):
    last = checkpoints(copied)[-1]
    last.write_bytes(last.read_bytes()[:500])
    _, report = run_here(TINY)
    assert arrays(last) == arrays(checkpoints(original)[-1]) and energies(copied) == energies(original)
    assert "Checkpoint 8 was damaged" in (report / "index.html").read_text()


def test_another_configs_checkpoint_is_refused(copied):
    theirs = checkpoints(copied)[-1]
    perform(TINY, "experiment=train", "seed=1")
    shutil.copy(next(p for p in checkpoints(copied) if p.name == theirs.name and p != theirs), theirs)
    with pytest.raises(InputError, match="does not match the config in: seed"):
        run_here(TINY)


def test_a_divergence_fails_keeps_its_last_good_state_and_is_named(copied):
    with pytest.raises(NumericalError, match=r"step \d+: .*learning rate"):
        run_here(TINY, "name=wild", "train.learning_rate=1e6")
    run_id, status = runs(copied, "train")[-1]
    assert status == runs(copied, "experiment")[-1][1] == "FAILED" and any(
        run_id in str(p) for p in checkpoints(copied)
    )
    mlflow.MlflowClient(f"sqlite:///{copied}/mlruns/mlflow.db").delete_run(runs(copied, "ablate")[0][0])
    output = command("report")
    assert "'wild' diverged: " in output and "'step 4: methods' was deleted" in output


def test_stuck_chains_are_in_the_log_and_the_report(folder, capsys):
    _, report = run_here(
        TINY, "experiment=train", "system.field=0", "train.learning_rate=0.1", "train.steps=40"
    )
    assert "Warning: The chains are stuck" in capsys.readouterr().err
    assert "The chains are stuck" in (report / "index.html").read_text()


def test_a_store_of_format_1_opens_reports_and_resumes(folder):
    with tarfile.open(Path(TINY).with_name("store-format-1.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    command("report", "--out", "rebuilt")
    for name in ("ablation.csv", "sweep.csv", "endpoint.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(folder / "rebuilt/tiny" / name), pd.read_csv(folder / "expected" / name)
        )
    before, stored = counts(folder), energies(folder)
    perform("tiny.yaml")
    assert counts(folder) == before
    run_here("tiny.yaml", "train.steps=12")
    assert (
        counts(folder) == [2, 1, 3, 3, 9, 3]
        and energies(folder)[:8] == stored
        and len(energies(folder)) == 12
    )


def test_a_run_of_the_first_autosr_is_kept_beside_a_new_one(folder):
    with tarfile.open(Path(TINY).with_name("store-format-1-autosr.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    kept = {path: arrays(path) for path in checkpoints(folder)}
    _, report = run_here("tiny.yaml", "experiment=train", "update={name: auto}", "train.steps=8")
    assert len(runs(folder, "train")) == 2 and kept and kept == {path: arrays(path) for path in kept}
    assert "Computed afresh, beside a stored run" in (report / "index.html").read_text()
