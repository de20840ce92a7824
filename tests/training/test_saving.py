"""A serialised driver continues bit for bit."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax.serialization import from_bytes, from_state_dict, to_bytes, to_state_dict
from states import LOCAL, RBM, SPINS, driver, flat, run, state

import srlab

pytestmark = pytest.mark.slow

NUMPY = nk.sampler.MetropolisLocalNumpy(SPINS)
SCHEDULE = optax.linear_schedule(1e-1, 1e-3, 4)
HEAVY_BALL = optax.sgd(0.02, momentum=0.3)


@dataclass
class Unhashable(srlab.Rule):
    shifts: list = field(default_factory=lambda: [1e-2])

    def initial_state(self, n_parameters):
        return {"mean": [0] * n_parameters, "count": 0}

    def update(self, step, state):
        mean = jnp.asarray(state["mean"] + step.problem().solve(self.shifts)[0]) / 2
        count = int(state["count"]) + 1
        return srlab.Update(mean, self.shifts, notes={"count": count}), {"mean": mean, "count": count}


class Late(srlab.Rule):
    """Its second stream starts after the driver is saved."""

    def update(self, step, state):
        return srlab.Update(step.problem(step.index // 3).solve(1e-2)), state


class Saver(nk.callbacks.AbstractCallback):
    saved: list

    def __init__(self):
        self.saved = []

    def on_step_end(self, step, log_data, live):
        self.saved.append(to_bytes(live))


@pytest.mark.parametrize(
    ("rule", "sampler"),
    [
        (srlab.SPRING(shift=SCHEDULE), LOCAL),
        (srlab.AutoSR(), LOCAL),
        (Unhashable(), LOCAL),
        (Late(), LOCAL),
        (srlab.MSSR(shifts=(0.1, 0.01), weights="separate_batch", smoothing=0.5), LOCAL),
        (srlab.BaggedSR(shift=SCHEDULE, k=2), NUMPY),
        (srlab.BaggedSR(shift=SCHEDULE, k=2), nk.sampler.ExactSampler(SPINS)),
        (srlab.SPRING(shift=SCHEDULE), None),
    ],
    ids=["spring", "auto", "own", "late stream", "mssr", "numpy", "exact", "full sum"],
)
def test_a_restored_driver_continues_bit_for_bit(rule, sampler):
    def make(seed):
        vstate = state(sampler=sampler, seed=seed) if sampler else nk.vqs.FullSumState(SPINS, RBM, seed=seed)
        return driver(vstate, HEAVY_BALL, rule=rule)

    live, saver = make(0), Saver()
    run(live, 2, callback=saver)
    if sampler:
        live.state.sample()  # a measurement between runs moves the chains
    between = to_bytes(live)
    expected = run(live, 2)
    template = make(7)
    for _ in range(2):  # restoring leaves the template as it was
        restored = from_bytes(template, between)
        log = run(restored, 2)
        np.testing.assert_array_equal(flat(restored.state), flat(live.state))
    for name in {"Energy", "Energy_ema"} & set(expected.data):
        np.testing.assert_array_equal(log[name].Mean, expected[name].Mean)
    whole, resumed = make(0), from_bytes(template, saver.saved[1])
    assert resumed.step_count == 2
    run(whole, 4), run(resumed, 2)
    np.testing.assert_array_equal(flat(resumed.state), flat(whole.state))


def test_a_run_stopped_at_the_end_of_a_step_is_saved_with_netkets_count():
    live = driver()
    run(live, 3, callback=nk.callbacks.Timeout(1e-9))
    assert from_bytes(driver(), to_bytes(live)).step_count == live.step_count


def test_the_last_releases_layout_is_restored_though_its_rule_has_gained_state():
    live = driver(rule=srlab.AutoSR())
    stored = {
        "state": to_state_dict(state(seed=3)),
        "_step_count": 5,
        "_optimizer_state": {"0": {}, "1": {}},
        "_rule_state": {"previous": np.ones_like(flat(live.state)), "shift": np.array(0.5)},
    }
    restored = from_state_dict(live, stored)
    np.testing.assert_array_equal(restored.state.samples, state(seed=3).samples)
    shifts = run(restored, 1)["sr"]["shift_0"]
    assert (shifts.iters[0], shifts.values[0]) == (5, 0.5)


@pytest.mark.parametrize("kind", [nk.sampler.MetropolisLocal, nk.sampler.MetropolisLocalNumpy])
@pytest.mark.parametrize(("saved", "wanted"), [(16, 1), (1, 16)])
def test_another_number_of_chains_warns(kind, saved, wanted):
    old, new = (
        driver(state(sampler=kind(SPINS, n_chains=n)), rule=srlab.BaggedSR(k=2)) for n in (saved, wanted)
    )
    run(old, 1)
    with pytest.warns(UserWarning, match=f"saved with {saved} chains and is restored into {wanted}"):
        restored = from_bytes(new, to_bytes(old))
    np.testing.assert_array_equal(flat(restored.state), flat(old.state))
    assert np.isfinite(run(restored, 1)["Energy_ema"].Mean).all() and len(restored.state.samples) == wanted
