"""MLflowLog, mostly under a driver that computes nothing, so that little is compiled."""

import os
from collections import namedtuple
from fractions import Fraction
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import mlflow
import netket as nk
import netket.experimental as nkx
import numpy as np
import optax
import optuna
import pytest
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID as PARENT

import srlab
from srlab.store.location import Location
from srlab.store.lookup import RunIndex
from srlab.store.run import Run

HILBERT = nk.hilbert.Spin(0.5, 2)
H = nk.operator.Ising(HILBERT, nk.graph.Chain(2, pbc=False), h=1.0)


def stats(mean, error=0.1, variance=2.0):
    return nk.stats.Stats(mean, error, variance)


class Idle(nk.driver.AbstractOptimizationDriver):
    def __init__(self, state):
        super().__init__(state, optax.sgd(0.1), minimized_quantity_name="Energy")

    def compute_loss_and_update(self):
        return stats(-1.0 - self.step_count), None

    def update_parameters(self, dp):
        pass


@pytest.fixture(scope="module")
def state():
    return nk.vqs.MCState(nk.sampler.ExactSampler(HILBERT), nk.models.LogStateVector(HILBERT), n_samples=16)


@pytest.fixture
def drive(state):
    def run(log, steps=1, entries=None):
        def add(step, log_data, driver):
            log_data.update(entries or {})
            return True

        Idle(state).run(steps, out=log, callback=add, show_progress=False)

    return run


@pytest.fixture(autouse=True)
def fresh_mlflow(folder, monkeypatch):
    monkeypatch.setattr("mlflow.tracking.fluent._active_experiment_id", None)
    with mock.patch.dict(os.environ):
        yield
        mlflow.set_tracking_uri(None)


def own_database(name):
    """A copy of an empty one, as making it takes seconds."""
    empty = Location(Path("empty").absolute())
    empty.mlflow_uri()
    return f"sqlite:///{empty.embedded.database.rename(Path(name).absolute())}"


def listed():
    """What `srlab list` finds."""
    index = RunIndex()
    return index.store, index.runs


def only_run():
    store, (info,) = listed()
    return store, info, store.metrics(info.id)


def test_a_step_has_its_seconds_and_samples(drive):
    drive(srlab.MLflowLog("plain", {"h": 1.0, "n_samples": 5}), 2, {"sr": {"shift_0": 0.1, "batches": 4}})
    store, info, metrics = only_run()
    assert store.experiment_name(info.experiment_id) == "srlab" and info.finished
    assert metrics["energy"] == {0: -1, 1: -2} and metrics["shift/0"] == {0: 0.1, 1: 0.1}
    assert metrics["samples"] == {0: 64, 1: 64} and all(0 < s < 60 for s in metrics["seconds/step"].values())
    assert info.params == {
        "h": "1.0",
        "n_samples": "16",
        "user.n_samples": "5",
        "n_parameters": "8",
        "driver": "Idle",
    }


def test_only_a_batch_without_variance_has_an_error_of_zero(drive):
    drive(srlab.MLflowLog("flat"), 1, {"flat": stats(1.0, np.nan, 0.0), "short": stats(1.0, np.nan, 2.0)})
    last = only_run()[1].metrics
    assert last["flat_error"] == 0 and np.isnan(last["short_error"]) and last["batches"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("how", ["out", "callback"])
def test_time_is_a_metric_and_steps_are_counted(how, drive):
    log = srlab.MLflowLog("evolution")
    drive(log, 2)
    state = nk.vqs.FullSumState(HILBERT, nk.models.LogStateVector(HILBERT))
    qgt = nk.optimizer.qgt.QGTJacobianDense(holomorphic=True, diag_shift=0.01)
    nkx.TDVP(H, state, nkx.dynamics.Euler(dt=0.25), qgt=qgt).run(0.5, show_progress=False, **{how: log})
    _, info, metrics = only_run()
    assert metrics["t"] == {2: 0.0, 3: 0.25, 4: 0.5} and list(metrics["seconds/step"]) == [0, 1, 2, 3, 4]
    assert info.params["from_step_2.driver"] == "TDVP" and info.params["from_step_2.n_samples"] == "0"


def test_names_that_read_alike_stay_apart(drive):
    entries = {
        "n↑": 3,
        "n↓": 4,
        "n_": 5,
        "a/b": 6,
        "a": {"b": 7},
        "energy": 8,
        "energy_error": 9,
        "z": 10j,
        "z_imag": 11,
    }
    drive(srlab.MLflowLog("names", {"J₁↑": "up", "J₁↓": "down"}), 1, entries)
    info = only_run()[1]
    assert set(range(3, 12)) <= set(info.metrics.values())
    assert [info.metrics[key] for key in ("energy", "energy_error", "n_", "a/b")] == [-1, 0.1, 5, 6]
    assert {info.tags.get(f"srlab.metric.{key}"): x for key, x in info.metrics.items()}["n↓"] == 4
    assert {info.tags.get(f"srlab.param.{key}"): x for key, x in info.params.items()}["J₁↑"] == "up"


def test_small_collections_become_metrics(drive):
    entries = {
        "list": [stats(1.0), stats(2.0)],
        "tuple": (3, 4 + 5j),
        "matrix": jnp.array([[6, 7]], jnp.bfloat16),
        "ragged": [[8], {"x": 9}, None],
        "named": namedtuple("Pair", "left right")(10, Fraction(11)),
        "single": np.array([12.0]),
        "inner": {"Energy": stats(13.0)},
        "note": "text",
    }
    drive(srlab.MLflowLog("small"), 1, entries)
    info = only_run()[1]
    keys = "list/0 list/1 tuple/0 tuple/1 tuple/1_imag matrix/0/0 matrix/0/1 ragged/0/0 ragged/1/x named/left named/right"
    assert [info.metrics[key] for key in [*keys.split(), "single", "inner/energy"]] == list(range(1, 14))
    assert info.metrics["list/1_error"] == 0.1 and "'note'" in info.tags["srlab.warnings"]


def test_large_collections_become_an_artifact(drive):
    matrix, log = np.arange(100).reshape(10, 10) * 1j, srlab.MLflowLog("large")
    for _ in range(2):
        drive(log, 2, {"matrix": matrix, "profile": [stats(float(i)) for i in range(65)]})
    assert not any(key.startswith(("matrix", "profile")) for key in only_run()[2])
    stored = {}
    for path in Path("mlruns").glob("artifacts/*/artifacts/arrays/*.npz"):
        with np.load(path) as archive:
            stored |= archive
    for step in range(4):
        np.testing.assert_array_equal(stored[f"matrix/{step}"], matrix)
        assert stored[f"profile/{step}"].tolist() == list(range(65))
        assert stored[f"profile_error/{step}"].tolist() == [0.1] * 65


def test_each_driver_continues_the_steps_and_records_what_changed(state):
    log, first = srlab.MLflowLog("several"), Idle(state)
    first.run(2, out=log)
    first.run(1, out=log)
    Idle(state).run(1, out=log)
    srlab.VMC(H, optax.sgd(0.1), variational_state=state, rule=srlab.SPRING()).run(0, out=log)
    _, info, metrics = only_run()
    assert metrics["energy"] == {0: -1, 1: -2, 2: -3, 3: -1} and info.params["driver"] == "Idle"
    later = {key: value for key, value in info.params.items() if key.startswith("from_step")}
    assert later == {"from_step_4.driver": "VMC", "from_step_4.driver.rule": str(srlab.SPRING())}


@pytest.mark.parametrize(("error", "status"), [(optuna.TrialPruned, "FINISHED"), (ValueError, "FAILED")])
def test_pruning_is_no_failure(state, error, status):
    def stop(step, log_data, driver):
        assert Location.here().embedded.is_live()
        if step == 1:
            raise error
        return True

    with pytest.raises(error):
        Idle(state).run(3, out=srlab.MLflowLog("trial"), callback=stop)
    _, info, metrics = only_run()
    assert info.status == status and metrics["energy"] == {0: -1} and not Location.here().embedded.is_live()
    assert (info.tags.get("srlab.trial") == "PRUNED") == (status == "FINISHED")


@pytest.mark.parametrize("uri_is_set", [True, False])
def test_the_experiment_is_chosen_in_mlflows_order(drive, uri_is_set):
    uri = own_database("mlflow.db")  # where MLflow goes by default
    if uri_is_set:
        mlflow.set_tracking_uri(uri)
    os.environ["MLFLOW_EXPERIMENT_NAME"] = "variable"
    drive(srlab.MLflowLog("variable"))
    mlflow.set_experiment("set")
    drive(srlab.MLflowLog("set"))
    drive(srlab.MLflowLog("argument", experiment="argument"))
    store, runs = listed()
    assert [run.name for run in runs] == ["variable", "set", "argument"]
    for run in runs:
        client = store._client if run.name == "variable" else mlflow.MlflowClient()
        assert client.get_experiment(client.get_run(run.id).info.experiment_id).name == run.name
        assert [item.path for item in client.list_artifacts(run.id)] == ["result.json"]
        assert Run(store, run.id).load()["n_samples"] == 16
        assert store.history(run.id, "energy") == {0: -1}


@pytest.mark.parametrize("database", ["own.db", "mlflow.db", "mlruns/mlflow.db"])
def test_an_active_run_is_joined_and_left_open(drive, database):
    Path("mlruns").mkdir()
    uri = own_database(database)
    if database != "mlflow.db":
        mlflow.set_tracking_uri(uri)
    mlflow.set_experiment("mine")
    with mlflow.start_run(run_name="theirs") as active:
        mlflow.log_param("h", 2)
        mlflow.log_dict({"their": "own"}, "result.json")
        drive(srlab.MLflowLog("first", {"h": 1}))
        drive(srlab.MLflowLog("second"))
        drive(srlab.MLflowLog("apart", experiment="other"))
        theirs = mlflow.get_run(active.info.run_id)
        assert (theirs.info.status, theirs.info.run_name) == ("RUNNING", "theirs")
    store, (first, second, apart) = listed()
    assert (first.id, first.name, first.metrics["energy"]) == (theirs.info.run_id, "first", -1)
    assert (first.params["h"], first.params["from_step_0.h"]) == ("2", "1")
    assert second.tags[PARENT] == first.id and second.experiment_id == first.experiment_id
    assert PARENT not in apart.tags and apart.experiment_id != first.experiment_id
    assert mlflow.artifacts.load_dict(f"{theirs.info.artifact_uri}/result.json") == {"their": "own"}
    assert mlflow.artifacts.load_dict(f"{theirs.info.artifact_uri}/srlab/result.json")["n_samples"] == 16
    assert Run(store, first.id).load()["n_samples"] == 16


def test_a_logger_leaves_a_run_that_its_user_has_ended(drive):
    mlflow.set_tracking_uri(own_database("own.db"))
    log = srlab.MLflowLog("reused")
    for _ in range(2):
        with mlflow.start_run():
            drive(log)
    store, runs = listed()
    assert [store.history(run.id, "energy") for run in runs] == [{0: -1}] * 2


def test_an_experiment_id_of_another_store_is_ignored_with_a_warning(drive):
    os.environ["MLFLOW_EXPERIMENT_ID"] = "77"
    with pytest.warns(UserWarning, match="experiment 77"):
        drive(srlab.MLflowLog("stale"))
    assert only_run()[1].finished


@pytest.mark.parametrize("experiment", ["", " ", 3, "x" * 251])
def test_a_bad_experiment_is_refused_at_once(experiment):
    with pytest.raises(ValueError, match="experiment"):
        srlab.MLflowLog("name", experiment=experiment)
