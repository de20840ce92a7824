"""Scripts that are killed and started again."""

import os
import signal
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import mlflow
import netket as nk
import netket.experimental as nkx
import numpy as np
import optax
import pytest
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID as PARENT
from resumable import (
    ADAM,
    HILBERT,
    MODEL,
    H,
    Killed,
    Watch,
    assert_same_log,
    bits,
    checkpoints,
    kill,
    logger,
    noisy,
    run,
    runs,
    state,
    stored,
)
from resumable import own_store as own_store
from tiers import long

import srlab
from srlab.store import journal, resume
from srlab.store.location import Location
from srlab.store.run import Run
from srlab.store.store import Store
from srlab.store.trees import Packed

pytestmark = pytest.mark.slow


def srlab_driver(rule):
    return lambda vstate: srlab.VMC(H, ADAM, variational_state=vstate, rule=rule)


DRIVERS = {
    "cheap": noisy,
    "SPRING": srlab_driver(srlab.SPRING()),
    "AutoSR": srlab_driver(srlab.AutoSR()),
    "MSSR": srlab_driver(srlab.MSSR(smoothing=0.5)),
    "VMC_SR": lambda vstate: nk.driver.VMC_SR(
        H, ADAM, variational_state=vstate, diag_shift=optax.linear_schedule(0.1, 0.01, 8), momentum=0.8
    ),
    "VMC": lambda vstate: nk.driver.VMC(
        H, ADAM, variational_state=vstate, preconditioner=nk.optimizer.SR(solver_restart=True)
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["SPRING", "AutoSR", "VMC_SR", "VMC"])  # MSSR meets a real SIGKILL below
def test_each_driver_resumes_bit_for_bit(kind):
    def script(name, watch):
        driver = DRIVERS[kind](state())
        run(driver, 7, logger(name), watch, obs={"again": H}, step_size=2)
        return bits(driver.state), driver.step_count, str(driver._loss_stats), driver.state.samples.tolist()

    whole = script("whole", Watch())
    kill(lambda: script("script", Watch(5)))
    for steps in ([3, 4, 5, 6], []):
        assert script("script", watch := Watch()) == whole and watch.seen == steps
    (info,) = runs()
    assert_same_log(info)


def staged(name, watch, rate=0.01, middle=4):
    """Three calls and two drivers, with sampling and changes between them."""
    log, driver = logger(name), noisy()
    vstate = run(driver, 4, log, watch)
    seen = [vstate.samples.tolist()]
    vstate.n_samples = 32
    run(driver, middle, log, watch, lambda step, log_data, driver: step != 7)  # stops within a step
    seen += [vstate.samples.tolist(), driver.step_count]
    run(noisy(vstate, optimizer=optax.sgd(rate, momentum=0.5)), 3, log, watch)
    return bits(vstate), seen


def test_several_calls_resume_after_a_kill_at_every_write():
    whole = staged("whole", Watch())
    write, count = Store.write, Counter()

    def dying(store, run_id, name, data):
        count[name] += 1
        if count[name] == 1 and "checkpoints" in name:
            write(store, run_id, name.replace("/", "/.") + ".1.partial", data[:9])
            raise Killed
        write(store, run_id, name, data)

    with mock.patch.object(Store, "write", dying), mock.patch.object(resume.Resumable, "end", unguarded_end):
        for _ in range(12):
            kill(lambda: staged("script", Watch()), flushed=False)
    assert staged("script", Watch()) == whole == staged("script", watch := Watch()) and watch.seen == []
    (info,) = runs()
    assert_same_log(info)
    assert not any(name.endswith(".partial") for name in checkpoints(info))


def unguarded_end(self, end=resume.Resumable.end):
    """A killed process closes nothing."""
    held, self._open = self._open, type(self._open)()
    try:
        end(self)
    finally:
        self._open = held
    held.close()


def test_a_changed_later_call_starts_a_new_run_and_leaves_the_old_one(capsys):
    first, other = staged("script", Watch()), staged("whole", Watch(), rate=0.02)
    (old,), (whole,) = runs(), runs("whole")
    before = stored(old), checkpoints(old)
    kill(lambda: staged("script", Watch(2), rate=0.02))
    said = capsys.readouterr().err
    assert "call 3 of `run`: the optimizer" in said and f"its steps before 7 in run {old.id}" in said
    for steps in ([2], []):
        assert staged("script", watch := Watch(), rate=0.02) == other != first and watch.seen == steps
    old, new = runs()
    assert stored(new)[0]["energy"] == stored(whole)[0]["energy"][7:] and new.finished
    assert (new.tags["srlab.branched_from"], new.params["n_samples"]) == (old.id, "32")
    assert bits(srlab.load("script", state=state()).state) == other[0]
    assert (stored(old), checkpoints(old)) == before and old.finished
    assert staged("script", watch := Watch()) == first and watch.seen == [] and len(runs()) == 2


def test_a_longer_call_trains_afresh_if_another_followed_it():
    def script(name, steps, watch):
        log, driver = logger(name), noisy()
        run(driver, steps, log, watch)
        return bits(run(driver, 1, log, watch))

    short = script("script", 1, Watch())
    assert script("script", 2, watch := Watch()) == script("whole", 2, Watch()) and watch.seen == [0, 1, 2]
    assert_same_log(runs()[1])
    assert script("script", 1, watch := Watch()) == short and watch.seen == []


def test_more_steps_go_on_and_fewer_get_their_own_state(capsys):
    expected = {steps: bits(run(noisy(), steps, logger(f"whole {steps}"))) for steps in (4, 8)}
    run(noisy(), 5)
    assert bits(run(noisy(), 8, None, watch := Watch())) == expected[8] and watch.seen == [5, 6, 7]
    assert bits(run(noisy(), 4, None, watch := Watch())) == expected[4] and watch.seen == [0, 1, 2, 3]
    assert "the number of steps (4, not 8)" in capsys.readouterr().err
    assert [stored(info)[0] for info in runs()] == [stored(runs(f"whole {n}")[0])[0] for n in (8, 4)]


def test_early_stopping_keeps_its_patience_and_its_verdict():
    def script(name, watch, patience=4):
        driver = noisy()
        run(driver, 9, logger(name), watch, nk.callbacks.EarlyStopping(patience=patience, min_delta=99))
        return bits(driver.state), driver.step_count

    whole = script("whole", Watch())
    kill(lambda: script("script", Watch(4)))
    for steps in ([3, 4, 5], []):
        assert script("script", watch := Watch()) == whole and watch.seen == steps
    assert_same_log(runs()[0])
    assert script("script", watch := Watch(), 99)[0] == bits(run(noisy(), 9)) and len(watch.seen) == 9


def test_a_timeout_is_resumed_from():
    for step in range(2):
        vstate = run(noisy(), 2, None, watch := Watch(), nk.callbacks.Timeout(1e-9))
        assert watch.seen == [step]
    assert bits(vstate) == bits(run(noisy(), 2, logger("whole"))) and len(runs()) == 1


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit])
def test_an_interrupt_loses_only_the_step_under_way(error):
    class Sampling(nk.callbacks.AbstractCallback):
        def on_step_end(self, step, log_data, driver):
            log_data["drawn"] = np.mean(driver.state.samples)

    whole = bits(run(noisy(), 6, logger("whole"), Watch(), Sampling()))
    with pytest.raises(error):
        run(noisy(), 6, None, Watch(5, error), Sampling())
    assert bits(run(noisy(), 6, None, watch := Watch(), Sampling())) == whole and watch.seen == [5]
    assert_same_log(runs()[0])


def test_a_damaged_checkpoint_is_passed_over_and_old_ones_are_dropped(monkeypatch):
    monkeypatch.setattr(journal, "KEPT_BYTES", 1)
    whole = bits(run(noisy(), 7, logger(every=2)))
    (info,) = runs()
    assert checkpoints(info) == ["call_0000_step_000006.npz", "call_0000_step_000007.npz"]
    next(Path("mlruns").rglob("*step_000007.npz")).write_bytes(b"PK")
    assert bits(run(noisy(), 7, None, watch := Watch())) == whole and watch.seen == [6]
    assert "damaged" in runs()[0].tags["srlab.warnings"] and len(runs()) == 1


def test_load_fills_a_copy_of_the_callers_state():
    early = bits(run(noisy(), 3, logger("early")))
    kill(lambda: run(noisy(), 5, None, Watch(4)))
    mine = state(seed=7)
    with pytest.warns(UserWarning, match="unfinished; loading its last good checkpoint, step 3"):
        assert bits(srlab.load("script", state=mine).state) == early != bits(mine)
    trained, loaded = run(noisy(), 5), srlab.load("script", state=mine)
    assert (loaded.step, list(loaded.metrics.index)) == (5, [0, 1, 2, 3, 4])
    assert bits(loaded.state) == bits(trained) and np.array_equal(loaded.state.samples, trained.samples)
    assert bits(srlab.load("script", state=nk.vqs.FullSumState(HILBERT, MODEL), step=3).state) == early
    with pytest.raises(ValueError, match="the saved steps are: 0, 3, 5"):
        srlab.load("script", state=mine, step=4)
    with pytest.raises(ValueError, match=r"bias.* is float64\[8\], but in the run it is float64\[4\]"):
        srlab.load("script", state=state(model=nk.models.RBM(alpha=2)))
    with pytest.raises(ValueError, match="state=vstate"):
        srlab.load("script").state  # noqa: B018


def test_every_kind_of_leaf_comes_back():
    tree = {"a": {"b": jnp.ones(2, jnp.bfloat16), "c": {}}, "a/b": np.arange(2), "header": 1j, "n": -np.inf}
    store = Store(Location.here())
    tracked = Run(store, store.create("leaves", {}))
    Packed.of(tree | {"key": jax.random.key(3)}).save(tracked, "tree.npz")
    back = Packed.load(tracked, "tree.npz", "it").unpack()
    assert back.pop("key") == jax.random.key(3) and back["a"]["b"].dtype == jnp.bfloat16
    assert jax.tree.all(jax.tree.map(np.array_equal, back, tree))
    with pytest.raises(ValueError, match="a/b is a set"):
        Packed.of({"a": {"b": set()}})


def test_a_second_copy_waits_and_then_restores(capsys):
    second, watch = noisy(), Watch()

    def as_a_process_would(mesh=jax.sharding.get_mesh()):  # noqa: B008
        with jax.set_mesh(mesh):
            run(second, 2, None, watch)

    thread = threading.Thread(target=as_a_process_would)

    def start_second(*arguments, record=Run.record):
        record(*arguments)
        if not thread.ident:
            thread.start()
            while "Waiting for another process" not in capsys.readouterr().err and thread.is_alive():
                thread.join(0.05)

    with mock.patch.object(Run, "record", start_second):
        first = run(noisy(), 2)
    thread.join()
    assert bits(second.state) == bits(first) and watch.seen == [] and len(runs()) == 1


def test_it_nests_under_the_active_run_and_keeps_to_its_experiment():
    mlflow.set_tracking_uri(Location.here().mlflow_uri())
    mlflow.set_experiment("mine")
    with mlflow.start_run():
        kill(lambda: run(noisy(), 4, None, Watch(3)))
    with mlflow.start_run() as active:
        run(noisy(), 4, None, watch := Watch())
        run(noisy(), 1, logger(experiment="other"))
    nested, apart = runs()
    assert watch.seen == [3] and nested.tags[PARENT] == active.info.run_id and nested.finished
    assert (
        PARENT not in apart.tags and nested.experiment_id == active.info.experiment_id != apart.experiment_id
    )


def test_what_cannot_resume_is_refused_before_anything_is_stored():
    for every in (0, 2.5, True, "50"):
        with pytest.raises(ValueError, match="checkpoint_every"):
            logger(every=every)
    evolution = nkx.TDVP(H, state(), nkx.dynamics.Euler(dt=0.25))
    with pytest.raises(ValueError, match="TDVP runs to a time"):
        evolution.run(0.5, out=logger(), show_progress=False)
    assert not Path("mlruns").exists()
    with pytest.raises(ValueError, match="only one logger"):
        run(noisy(), 1, [logger("one"), logger("two")])


SCRIPT = """
import os, sys
sys.path[:0] = sys.argv[1:]
from test_resume import *

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup leaves it ignored

def die(step, log_data, driver):
    if step == 5:
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    return True

run(DRIVERS[os.environ["RULE"]](state()), 7, logger(every=int(os.environ["EVERY"]) or None), Watch(), die)
"""


def ended_by(number, rule, every):
    settings = {"SIGNAL": str(number.value), "RULE": rule, "EVERY": str(every)}
    ended = subprocess.run(
        [sys.executable, "-c", SCRIPT, *Path(__file__).parents[:2]], env=os.environ | settings
    )
    assert ended.returncode == -number
    return runs()[-1]


@pytest.mark.parametrize(
    ("number", "rule", "status", "steps"),
    [long(signal.SIGKILL, "MSSR", "RUNNING", [3, 4, 5, 6]), (signal.SIGTERM, "cheap", "KILLED", [5, 6])],
)
def test_a_script_survives_a_signal(number, rule, status, steps):
    # First, so that the other process finds a store and compiled code.
    whole = run(DRIVERS[rule](state()), 7, logger("whole"), Watch())
    assert ended_by(number, rule, 3).status == status
    resumed = run(DRIVERS[rule](state()), 7, None, watch := Watch())
    assert bits(resumed) == bits(whole)
    assert watch.seen == steps and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert_same_log(*runs())


@pytest.mark.soak
def test_a_script_without_checkpoints_keeps_its_steps_on_a_signal():
    info = ended_by(signal.SIGHUP, "cheap", 0)
    assert (info.status, info.tags["srlab.error"]) == ("KILLED", "stopped by SIGHUP")
    assert list(srlab.load("script").metrics.index) == [0, 1, 2, 3, 4]
