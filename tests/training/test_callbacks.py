"""Every callback and logger of NetKet, and what a step that fails does to them."""

import inspect
import json
import sys
from pathlib import Path
from unittest import mock

import jax
import netket as nk
import numpy as np
import optax
import pytest
from states import driver, flat, run, state

import srlab

# The arguments of each, and the step count at which it stops a run of 3 steps.
CALLBACKS = {
    "AutoChunkSize": ({}, 3),
    "AutoSlurmRequeue": ({}, 3),
    "ConvergenceStopping": ({"target": 0.0, "patience": 1}, 1),
    "EarlyStopping": ({"min_delta": 100.0}, 1),
    "InvalidLossStopping": ({}, 3),
    "Timeout": ({"timeout": 1e-9}, 0),
}


def walk(module, *bases):
    classes = inspect.getmembers(module, inspect.isclass)
    return [name for name, kind in classes if issubclass(kind, bases) and kind not in bases]


@pytest.mark.parametrize("name", walk(nk.callbacks, nk.callbacks.AbstractCallback))
def test_each_callback(name, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    arguments, last = CALLBACKS[name]
    live = driver()
    log = run(live, 3, callback=getattr(nk.callbacks, name)(**arguments))
    assert live.step_count == last and np.isfinite(log["Energy"].Mean).all()


def stand_in(monkeypatch, name):
    """For a service, or a package that srlab does not depend on. It records what it is sent."""
    module = mock.MagicMock(__version__="99.0", __spec__=None)
    monkeypatch.setitem(sys.modules, name, module)
    return module


# The arguments of each, the package that it writes through, and a sign of the step in what it wrote.
LOGGERS = {
    "RuntimeLog": ((), None, lambda log, _: len(log["Energy_ema"].Mean) == 2),
    "JsonLog": (
        ("out",),
        None,
        lambda *_: json.loads(Path("out.log").read_text())["sr"]["batches"]["iters"] == [0, 1],
    ),
    "StateLog": (("out",), None, lambda *_: len(list(Path("out").glob("*.mpack"))) == 2),
    "HDF5Log": (("out",), "h5py", lambda _, sent: "update_norm" in sent),
    "TensorBoardLog": (("out",), "tensorboardX", lambda _, sent: "sr/update_norm" in sent),
    "MLFlowLog": ((), "mlflow", lambda _, sent: "sr.update_norm" in sent),
    "WandbLog": ((), "wandb", lambda _, sent: "sr/update_norm" in sent),
    "SaveVariationalState": (("out", 1), "nqxpack", lambda _, sent: sent.count("MCState(") == 3),
}


@pytest.mark.parametrize("name", walk(nk.logging, nk.logging.AbstractLog, nk.callbacks.AbstractCallback))
def test_each_logger(name, folder, monkeypatch):
    arguments, package, wrote = LOGGERS[name]
    backend = stand_in(monkeypatch, package) if package else mock.Mock()
    log = getattr(nk.logging, name)(*arguments)
    driver().run(2, log, show_progress=False)
    assert wrote(log, str(backend.mock_calls))


def spoil(step, log_data, live):
    if step == 1:
        live.state.parameters = jax.tree.map(lambda p: p * np.nan, live.state.parameters)
    return True


@pytest.mark.parametrize("patience", [0, 3])
def test_invalid_loss_stopping_gets_its_turn(patience):
    live, stopper = driver(), nk.callbacks.InvalidLossStopping(patience=patience)
    with pytest.warns(RuntimeWarning, match="step 2: the local energies are not finite"):
        log = run(live, 9, callback=[spoil, stopper])
    assert np.isnan(log["Energy"].Mean).tolist() == [False] * 2 + [True] * max(1, patience)
    with pytest.raises(FloatingPointError):  # the next run has no such callback
        run(live, 1)


def test_it_also_stops_an_update_that_overflows_and_the_parameters_are_kept():
    live = driver(optimizer=optax.sgd(1e9))
    with pytest.warns(RuntimeWarning, match="learning rate"):
        run(live, 9, callback=nk.callbacks.InvalidLossStopping())
    assert live.step_count == 0 and (flat(live.state) == flat(state())).all()


def test_a_scripts_own_callback_may_stop_at_a_nan():
    live = driver()
    log = run(live, 9, callback=[spoil, lambda step, data, _: np.isfinite(data["Energy"].mean)])
    assert live.step_count == 2 and np.isfinite(log["Energy"].Mean).all()


@pytest.mark.parametrize(
    "callback",
    [None, lambda *_: True, lambda step, data, _: data["sr"]["shift_0"], nk.callbacks.EarlyStopping()],
    ids=["none", "heedless", "reads the log", "early stopping"],
)
def test_otherwise_it_raises_before_anything_changes(callback):
    live, log = driver(optimizer=optax.sgd(1e9)), nk.logging.RuntimeLog()
    with pytest.raises(FloatingPointError, match=r"step 0: .*learning rate"):
        live.run(9, log, callback=callback, show_progress=False)
    assert not log.data and (flat(live.state) == flat(state())).all()
    with pytest.raises(FloatingPointError):
        live.compute_loss_and_update()


def test_timeit_has_every_phase():
    def names(timer):
        return {*timer.sub_timers, *(name for inner in timer.sub_timers.values() for name in names(inner))}

    live = driver(rule=srlab.MSSR(shifts=(0.1, 0.01)))
    logged = run(live, 1, timeit=True)["sr"].keys()
    phases = {key.removeprefix("seconds_") for key in logged if key.startswith("seconds_")} - {"other"}
    assert (
        {"sampling", "local_energies", "jacobian", "kernel", "solve", "stacking"}
        <= phases
        <= names(live._timer)
    )
