"""A script that trains by the clock."""

import copy
import itertools
from types import SimpleNamespace

import jax
import netket as nk
import numpy as np
import optax
import pytest
from resumable import H, Watch, assert_same_log, bits, kill, logger, run, runs, state
from resumable import own_store as own_store

import srlab


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    """Each step takes seven seconds, or as long as the test then says."""
    pace = [7]
    clock = itertools.accumulate(iter(lambda: pace[0], None))
    monkeypatch.setattr("srlab.training.timer.time", SimpleNamespace(monotonic=clock.__next__))
    return pace


def timed(optimizer=None, minutes=0.5):
    optimizer = optimizer or optax.sgd(optax.cosine_decay_schedule(0.05, 30))
    return srlab.VMC(H, optimizer, variational_state=state(), diag_shift=0.01, minutes=minutes)


@pytest.mark.parametrize("make", [optax.sgd, optax.adam, optax.inject_hyperparams(optax.sgd)])
def test_schedules_count_seconds_until_the_time_is_spent(make):
    schedule, log = optax.cosine_decay_schedule(0.05, 30), nk.logging.RuntimeLog()
    ours = run(timed(make(schedule)), 100, log)
    assert list(log["sr"]["clock"].values) == [7, 14, 21, 28, 35]
    netkets = nk.driver.VMC_SR(
        H, make(lambda step: schedule(7 * step)), variational_state=state(), diag_shift=0.01
    )
    netkets.run(5, show_progress=False)
    for found, expected in zip(
        *map(jax.tree.leaves, (ours.parameters, netkets.state.parameters)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_restart_gets_the_time_that_is_left_and_repeats_lost_steps_by_their_clock(ticking):
    whole = bits(run(timed(), 100, logger("whole")))
    kill(lambda: run(timed(), 100, logger(every=2), Watch(at=3)))
    ticking[0], watch = 1, Watch()

    class Slower(nk.callbacks.AbstractCallback):
        def on_step_end(self, step, *_):
            ticking[0] = 7

    assert bits(run(timed(), 100, logger(every=2), watch, Slower())) == whole and watch.seen == [2, 3, 4]
    assert_same_log(*runs())
    assert bits(run(timed(), 100, logger(every=2), watch := Watch())) == whole and not watch.seen
    assert bits(run(timed(minutes=0.2), 100, logger(every=2))) != whole and len(runs()) == 2


def test_all_of_each_call_counts_and_no_wait_before_it(ticking):
    class Waiting(nk.callbacks.AbstractCallback):
        def on_run_start(self, *_):
            srlab.training.timer.time.monotonic()

    driver, log = timed(), nk.logging.RuntimeLog()
    for _ in range(5):
        run(driver, 1, log, Waiting())
    assert list(log["sr"]["clock"].values) == [7, 21, 35]  # each call ends seven seconds after its step


def test_a_new_optimizer_joins_its_schedule_at_the_clock():
    driver = timed(optax.sgd(lambda second: 0.05 * (second < 7)))
    annealed = bits(run(driver, 1, nk.logging.RuntimeLog()))
    driver.optimizer = optax.sgd(lambda second: 0.05 * (second < 7))
    assert bits(run(driver, 1, nk.logging.RuntimeLog())) == annealed != bits(state())


def test_a_callback_may_copy_the_driver():
    copies = []
    timed().run(1, callback=lambda step, log_data, driver: copies.append(copy.deepcopy(driver)) or True)
    assert len(copies) == 1 and bits(copies[0].state) == bits(state())  # it is called before the update


@pytest.mark.parametrize("minutes", [0, -1, "5", float("nan")])
def test_bad_minutes_are_refused(minutes):
    with pytest.raises(ValueError, match="minutes"):
        timed(minutes=minutes)
