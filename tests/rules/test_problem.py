"""`Step` and its `Problem`, against dense references."""

import gc
import weakref
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from numerics import (
    centred,
    chains,
    dense,
    drawing_step,
    random_batch,
    rbm,
    rbm_vector,
    ridge,
    rule_step,
)

from srlab.errors import SamplingWarning
from srlab.regression.backends import Device, Host
from srlab.sampling.batch import WEIGHT_FIT, Batch, candidate, pool


def test_the_public_names_are_these_and_none_can_be_set():
    step = rule_step(rbm(), random_batch(24))

    def public(thing):
        return " ".join(name for name in dir(thing) if not name.startswith("_"))

    assert (
        public(step)
        == "blocks displacement held_out index n_parameters parameters pooled problem timed times_i"
    )
    assert public(step.problem()) == (
        "centre change eigenvalues in_bases is_degenerate kernel leave_out predict pull_back sample_targets "
        "scaled solve split target"
    )
    with pytest.raises(FrozenInstanceError):
        step.index = 1


@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize(("is_complex", "groups", "n"), [(True, 1, 24), (True, 1, 200), (False, 12, 24)])
def test_each_method_is_its_equation(is_complex, groups, n, backend):
    psi, batch = rbm(is_complex, groups > 1), random_batch(n, groups, is_complex)
    problem, (a, y) = rule_step(psi, batch, backend=backend).problem(), dense(psi, batch)
    updates, target = np.random.default_rng(0).normal(size=(2, psi.n_parameters)), problem.target

    def close(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-8, strict=True)

    close(problem.sample_targets.T.ravel() / np.sqrt(n), y)
    close(problem.centre([problem.sample_targets] * 2), [target] * 2)
    close(problem.pull_back(target), a.T @ y)
    close(problem.pull_back(problem.predict(updates)), updates @ a.T @ a)
    close(problem.kernel() @ target, problem.predict(a.T @ y))
    close(problem.solve(1e-2), ridge(a, y, 1e-2))
    close(problem.solve([1e-2, 1]), [ridge(a, y, 1e-2), ridge(a, y, 1)])
    close(
        problem.solve(1, target=2 * target, prior=updates[0]),
        updates[0] + ridge(a, 2 * y - a @ updates[0], 1),
    )
    close(problem.eigenvalues()[-5:], np.linalg.svdvals(a)[4::-1] ** 2)
    close(problem.scaled(parameters=2).scaled(channels=3).solve(1e-2), ridge(6 * a, y, 1e-2))


def test_numbered_pooled_held_out_and_split_problems_have_their_own_samples():
    step = drawing_step(rbm(), chains(32))
    first, second = step._batch(candidate(0)), step._batch(candidate(1))
    for problem, batch in (
        (step.problem(1), second),
        (step.pooled(2), pool([first, second])),
        (step.held_out(), step._batch(WEIGHT_FIT)),
        (step.problem().split(20)[0], first.units(slice(20))),
        (step.problem().split(20)[1], first.units(slice(20, None))),
        (step.problem().split(8)[1], first.units(slice(8, None))),
    ):
        np.testing.assert_allclose(problem.solve(1e-2), ridge(*dense(rbm(), batch), 1e-2), atol=1e-9)


def test_leaving_out_at_a_huge_shift_scores_the_other_chains_mean():
    batch = random_batch(24)
    found = rule_step(rbm(), batch).problem().leave_out(1e12)
    assert found.shape == () and found == pytest.approx(
        np.mean((24 / 23 * centred(2 * batch.local_energies)) ** 2)
    )


def test_one_chain_cannot_be_left_out_or_split():
    flat = random_batch(24)
    problem = rule_step(rbm(), Batch(flat.inputs.reshape(1, 24, -1), flat.local_energies.T)).problem()
    assert np.isnan(problem.leave_out([1, 2])).all()
    with pytest.raises(ValueError, match="2 chains"):
        problem.split(12)


def test_a_collapsed_batch_has_no_rows_and_every_method_still_answers():
    batch = random_batch(24)
    batch.inputs[:] = 1
    problem, ones = rule_step(rbm(), batch).problem(), np.ones(rbm().n_parameters)
    assert problem.kernel().size == problem.eigenvalues().size == problem.predict(ones).size == 0
    assert not problem.pull_back(problem.target).any()
    with pytest.warns(SamplingWarning):
        assert problem.is_degenerate() and not problem.solve(1, prior=ones).any()


def test_a_second_target_reuses_the_factorisation_and_cannot_spoil_the_first():
    step = rule_step(rbm(), random_batch(24))
    first, target = step.problem().solve(1e-2), step.problem().target
    target *= 2
    np.testing.assert_allclose(step.problem().solve(1e-2, target=target), 2 * first)
    assert (step.problem().solve(1e-2) == first).all() and step._work.n_solves == 1


def test_a_steps_jacobians_are_freed_without_the_garbage_collector():
    step = rule_step(rbm(), random_batch(24))
    step.problem().solve(1e-2)
    features = weakref.ref(step.problem()._regression().features)
    gc.disable()
    try:
        del step
        assert features() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_change_is_that_of_log_psi_itself(is_complex):
    psi, batch = rbm(is_complex), random_batch(40)
    move, x = 0.03 * np.random.default_rng(1).normal(size=psi.n_parameters), batch.flat_inputs
    expected = np.log(rbm_vector(psi.at(psi.coordinates + move), x) / rbm_vector(psi, x))
    rows, round_off = rule_step(psi, batch).problem().change(move)
    assert np.linalg.norm(rows) == pytest.approx(np.std(np.asarray(expected))) and 0 < round_off < 1e-12


def test_times_i_turns_complex_parameters_and_zeroes_real_ones():
    psi = rbm(is_complex=True)
    params = psi.variables["params"]
    psi = psi.with_variables({"params": params | {"visible_bias": params["visible_bias"].real}})
    turned = psi.at(rule_step(psi, random_batch(4)).times_i(psi.coordinates)).variables["params"]
    np.testing.assert_array_equal(turned["Dense"]["kernel"], 1j * params["Dense"]["kernel"])
    assert params["visible_bias"].real.any() and not turned["visible_bias"].any()
