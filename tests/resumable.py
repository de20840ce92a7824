"""A driver that compiles next to nothing, and ways to kill it and to read what it stored."""

import os
from pathlib import Path
from unittest import mock

import jax
import mlflow
import netket as nk
import numpy as np
import optax
import pytest

import srlab
from srlab.store import resume
from srlab.store.location import Location
from srlab.store.store import STAGE, Store

HILBERT, GRAPH = nk.hilbert.Spin(0.5, 4), nk.graph.Chain(4)
H = nk.operator.IsingJax(HILBERT, GRAPH, h=1.0)
MODEL = nk.models.RBM(alpha=1)
SAMPLER = nk.sampler.MetropolisLocal(HILBERT, n_chains=4)
ADAM = optax.adam(optax.linear_schedule(0.05, 0.01, 8))


class Killed(BaseException):
    """NetKet tells no callback of it."""


class Noisy(nk.driver.VMC):
    """Each step depends on the chains and on the optimizer's state."""

    def compute_loss_and_update(self):
        noise = float(np.asarray(self.state.samples).ravel() @ np.cos(np.arange(self.state.samples.size)))
        update = jax.tree.map(lambda x: np.asarray(x) + noise, self.state.parameters)
        return nk.stats.Stats(noise, 0.1, 1.0), update

    def _log_additional_data(self, log_data):
        super()._log_additional_data(log_data)
        log_data["profile"] = np.full(65, self._loss_stats.mean)


def state(seed=0, model=MODEL, sampler=SAMPLER, n_samples=16):
    return nk.vqs.MCState(sampler, model, n_samples=n_samples, seed=seed)


def noisy(vstate=None, hamiltonian=H, optimizer=ADAM, **keywords):
    return Noisy(hamiltonian, optimizer, variational_state=vstate or state(), **keywords)


def logger(name="script", every=3, **keywords):
    return srlab.MLflowLog(name, checkpoint_every=every, **keywords)


class Watch(nk.callbacks.AbstractCallback):
    """Counts the steps taken, and raises in the middle of one."""

    seen: list
    at: int | None
    error: type

    def __init__(self, at=None, error=Killed):
        self.seen, self.at, self.error = [], at, error

    def before_parameter_update(self, step, log_data, driver):
        if len(self.seen) == self.at:
            raise self.error
        self.seen.append(step)


def run(driver, steps, log=None, *callbacks, **keywords):
    driver.run(steps, out=log or logger(), callback=callbacks, show_progress=False, **keywords)
    return driver.state


def kill(script, flushed=True):
    """As SIGKILL: nothing more is written, and the lock is freed."""
    with pytest.raises(Killed):
        script()
    (dead,) = resume._OPEN.values()
    if flushed:
        dead.run.flush()
    with mock.patch.multiple(Store, log=mock.DEFAULT, write=mock.DEFAULT, set_status=mock.DEFAULT):
        dead.fail(SystemExit())


def runs(name="script"):
    return [info for info in Store(Location.here()).tagged(STAGE, "script") if info.name == name]


def stored(info):
    """Each metric's rows, with any repeats, and each array."""
    client = mlflow.MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    rows = {
        key: sorted((m.step, str(m.value)) for m in client.get_metric_history(info.id, key))
        for key in info.metrics
        if not key.startswith(("seconds", "wallclock"))
    }
    archives = Path("mlruns/artifacts", info.id).glob("artifacts/arrays/*.npz")
    arrays = [(key, x.tobytes()) for path in archives for key, x in np.load(path).items() if key != "header"]
    return rows, sorted(arrays)


def checkpoints(info):
    return sorted(
        path.name for path in Path("mlruns/artifacts", info.id).glob("artifacts/checkpoints/*step*.npz*")
    )


def bits(vstate):
    return [np.asarray(x).tobytes() for x in jax.tree.leaves(vstate.parameters)]


def assert_same_log(info, name="whole"):
    (whole,) = runs(name)
    assert info.finished and stored(info) == stored(whole) and info.params == whole.params


@pytest.fixture(autouse=True)
def own_store(folder, monkeypatch):
    monkeypatch.setattr("mlflow.tracking.fluent._active_experiment_id", None)
    with mock.patch.dict(os.environ):
        yield
        mlflow.set_tracking_uri(None)
