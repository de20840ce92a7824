"""What a user's rule may return, what it is told when it is wrong, and that each of the checks can fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numerics import BUDGET, chains, random_batch, rbm, rule_step

import srlab
from srlab import Update
from srlab.diagnostics.resampling import Resampler
from srlab.rules.contract import first_state
from srlab.store.formats import decode_arrays, encode_arrays
from srlab.training.engine import Engine, TrainingState, apply_rule

P = rbm().n_parameters
ZERO = np.zeros(P)


class Mine(srlab.Rule):
    def __init__(self, body, state=(), n_batches=1):
        self.body, self.state, self.n_batches = body, {} if state == () else state, n_batches

    def initial_state(self, n_parameters):
        return self.state

    def update(self, step, state):
        return self.body(step, state)


def once(rule):
    return apply_rule(rule, rule_step(rbm(), random_batch(24)), first_state(rule, P))


def test_lists_jax_arrays_and_numbers_become_what_a_checkpoint_gives_back():
    given = {"list": [1, 2], "jax": jnp.ones((2, 2)), "number": 0.5, "flag": True, "phase": 1j}
    rule = Mine(lambda *_: (Update([1] * P, 1e-3, jnp.ones(1), {"n": jnp.array(2)}), given), given)
    update, state = once(rule)
    assert update.summary() == {"update_norm": P**0.5, "shift/0": 1e-3, "weight/0": 1, "n": 2}
    assert update.direction.dtype == float and type(update.notes["n"]) is int
    stored = decode_arrays(encode_arrays({}, state), "state")[1]
    for name, value in given.items():
        assert type(state[name]) is np.ndarray
        np.testing.assert_array_equal(state[name], stored[name], strict=True)
        np.testing.assert_array_equal(state[name], value)


def test_a_rule_that_draws_nothing_still_has_an_energy_to_log():
    taken = (
        Engine(Mine(lambda _, state: (Update(ZERO), state)), BUDGET)
        .propose(TrainingState(0, rbm(), chains(32), {}))
        .report
    )
    assert taken.batch.n_samples == 32 and taken.n_solves == 0


def test_a_stored_state_may_hold_a_name_that_the_rule_has_dropped():
    rule, step = Mine(lambda *_: (Update(ZERO), {})), rule_step(rbm(), random_batch(24))
    assert apply_rule(rule, step, {"old": ZERO})[1] == {}


def test_a_varying_number_of_shifts_can_be_compared():
    counts = iter([1, 2])
    rule = Mine(lambda step, state: (Update(step.problem().solve(1), [1] * next(counts)), state))
    found = Resampler(rbm(), chains(32), random_batch(24), BUDGET).compare({"mine": rule}, range(2))["mine"]
    assert found.shifts.size == 0 and found.score.variance > 0


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, r"pair \(srlab.Update, state\), not None"),
        (Update(ZERO), "pair .* not an Update alone"),
        ((Update(ZERO), {}, 1), "pair"),
        ((ZERO, {}), rf"srlab.Update first, not an array of shape \({P},\)"),
        (({}, Update(ZERO)), "srlab.Update first"),
        (
            (Update(ZERO[None]), {}),
            rf"direction must be real, with shape \({P},\), not an array of shape \(1, {P}\)",
        ),
        ((Update(0.5), {}), "direction .* not 0.5"),
        ((Update(ZERO + 0j), {}), "direction must be real.* not a complex array"),
        ((Update({"kernel": ZERO}), {}), "direction must be real"),
        ((Update([[1], [1, 2]]), {}), "direction must be real"),
        ((Update(ZERO, ["1e-3"]), {}), "shifts must be real"),
        ((Update(ZERO, [1], {"note": 1}), {}), "weights must be real"),
        ((Update(ZERO, notes=[1]), {}), "notes must be a dict"),
        ((Update(ZERO, notes={"why": "text"}), {}), "notes must be named real numbers, but 'why' is 'text'"),
        ((Update(ZERO, notes={"all": ZERO}), {}), "but 'all' is an array"),
        ((Update(ZERO, notes={"phase": 1j}), {}), "but 'phase' is 1j"),
        ((Update(ZERO, notes={3: 1}), {}), "but 3 is 1"),
        ((Update(ZERO, notes={"energy": 1}), {}), "srlab itself logs 'energy'"),
        ((Update(ZERO, notes={"shift_0": 1}), {}), "srlab itself logs 'shift_0'"),
        ((Update(ZERO), None), "flat dict of named arrays.* not None"),
        ((Update(ZERO), {"a": {"b": ZERO}}), "flat dict .* but 'a' is"),
        ((Update(ZERO), {"a": None}), "flat dict .* but 'a' is None"),
        ((Update(ZERO), {"key": jax.random.key(0)}), "flat dict .* but 'key' is"),
        ((Update(ZERO), {0: ZERO}), "flat dict .* but 0 is"),
        ((Update(ZERO), {"new": ZERO}), r"names that initial_state gives, \[\], not \['new'\]"),
    ],
)
def test_a_wrong_return_names_the_rule_and_what_was_expected(returned, message):
    with pytest.raises(ValueError, match=f"^rule Mine: .*{message}"):
        once(Mine(lambda *_: returned))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda step, state: state["v"].fill(1), "changed its state in place"),
        (lambda step, state: state.update(v=1), "changed its state in place"),
        (lambda step, state: state.clear(), "changed its state in place"),
        (lambda step, _: step.problem(-1), "batch must be a whole number"),
        (lambda step, _: step.pooled(0), "k must be a whole number"),
        (lambda step, _: step.displacement(ZERO[1:]), "displacement's direction"),
        (lambda step, _: step.problem().solve([]), "at least one shift"),
        (lambda step, _: step.problem().solve(-1), "zero or more, not -1"),
        (
            lambda step, _: step.problem().solve(1, target=np.zeros(24)),
            r"target .* not an array of shape \(24,\)",
        ),
        (lambda step, _: step.problem().solve(1, prior=0), "solve's prior"),
        (lambda step, _: step.problem().centre(np.zeros(24)), r"\(24, 1\) or \(any, 24, 1\)"),
        (lambda step, _: step.problem().scaled(channels=[1, 2]), "scaled's channels"),
    ],
)
def test_a_wrong_call_names_the_rule_and_leaves_the_state_whole(call, message):
    def body(step, state):
        call(step, state)
        return Update(ZERO), state

    state = {"v": np.zeros(2)}
    with pytest.raises(ValueError, match=f"^rule Mine: .*{message}"):
        apply_rule(Mine(body, state), rule_step(rbm(), random_batch(24)), state)
    assert list(state["v"]) == [0, 0]


def sr(change=lambda delta: delta, batch=0):
    return lambda step, state: (Update(change(step.problem(batch).solve(1e-2))), state)


class Remembers(srlab.Rule):
    previous = 0

    def update(self, step, state):
        self.previous = step.problem().solve(1e-2) + 0.5 * self.previous
        return Update(self.previous), state


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (Remembers, "must be an instance"),
        (Mine(sr(), n_batches=0), "Mine: n_batches: must be a whole number"),
        (Mine(sr(), None), "Mine: initial_state must return its state as a flat dict"),
        (Mine(sr(lambda delta: delta[1:])), "Mine: the Update's direction"),
        (Mine(sr(lambda delta: -delta)), "Mine, on a real RBM: the energy must fall"),
        (Mine(sr(lambda delta: delta * (len(delta) % 2))), "on a complex RBM: the energy must fall"),
        (Mine(sr(lambda delta: 1e9 * delta)), "step 0 is not finite at a learning_rate of 0.01"),
        (Mine(sr(lambda delta: delta / np.linalg.norm(delta))), "finite at an eigenstate"),
        (Mine(sr(batch=1)), "n_batches is 1, but a step draws 2"),
        (
            Mine(sr(lambda delta: delta * np.random.default_rng().random(len(delta)))),
            "does not repeat step 0",
        ),
        (Remembers(), "Remembers, on a real RBM: a fresh copy does not repeat step 1"),
    ],
)
def test_each_check_can_fail(rule, message):
    with pytest.raises(ValueError, match=message):
        srlab.check_rule(rule)
    assert "previous" not in vars(rule) or rule is Remembers


def test_a_rule_with_long_steps_passes_at_its_own_learning_rate():
    srlab.check_rule(Mine(sr(lambda delta: 1e9 * delta)), learning_rate=1e-11)
