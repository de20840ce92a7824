from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numerics import (
    centred,
    dense,
    random_batch,
    rbm,
    rbm_jacobian,
    regression,
    ridge,
    rule_step,
)

from srlab.compute.memory import RUNTIME, Footprint
from srlab.errors import SamplingWarning, SettingError
from srlab.regression.backends import Device, Host
from srlab.regression.centring import contrasts, from_contrasts
from srlab.regression.leave_out import leave_out_residuals
from srlab.sampling.batch import Batch, pool

SHAPES = [(False, 1, 24), (True, 1, 24), (False, 1, 200), (True, 1, 200), (False, 12, 24), (True, 50, 200)]


def tight_budget(psi, batch, backend):
    """Room for the solver and about a third of the Jacobian."""
    footprint = regression(psi, batch, backend=backend).footprint
    return int((RUNTIME + footprint.solver + footprint.jacobian / 2.8) / 0.9)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize(("is_complex", "groups", "n"), SHAPES)
def test_solves_match_a_dense_parameter_space_ridge(is_complex, groups, n, backend, blocked):
    psi, batch = rbm(is_complex, groups > 1), random_batch(n, groups, is_complex)
    options = {"budget": tight_budget(psi, batch, backend)} if blocked else {}
    problem, (a, y) = regression(psi, batch, backend=backend, **options), dense(psi, batch)
    assert (problem.footprint.n_blocks > 1) == blocked and problem.in_sample_space == (n == 24)
    np.testing.assert_allclose(problem.solve([1e-3])[0], ridge(a, y, 1e-3), atol=1e-9)
    assert problem.spectrum is None and (problem.held_bytes == 0) == blocked
    prior = np.linspace(-1, 1, psi.n_parameters)
    for shift, update in zip([1e-5, 1e-1], problem.solve([1e-5, 1e-1], prior), strict=True):
        np.testing.assert_allclose(update, prior + ridge(a, y - a @ prior, shift), atol=1e-7)
    assert problem.residual(prior) == pytest.approx(((a @ prior - y) ** 2).sum())
    singular = np.linalg.svdvals(a)[::-1] ** 2
    found = problem.positive_eigenvalues()
    np.testing.assert_allclose(found, singular[-len(found) :], atol=1e-12)


@given(st.integers(2, 9), st.integers(0, 1000))
def test_contrasts_keep_what_plain_centring_keeps(n, seed):
    rng = np.random.default_rng(seed)
    values, weights, rows = rng.normal(size=(n, 3)), rng.dirichlet(np.ones(n)), rng.normal(size=(n - 1, 3))
    plain, ours = np.sqrt(weights)[:, None] * (values - weights @ values), contrasts(values.copy(), weights)
    np.testing.assert_allclose(ours.T @ ours, plain.T @ plain, atol=1e-12)
    assert (ours * rows).sum() == pytest.approx((values * from_contrasts(rows, weights)).sum())


@given(st.integers(3, 90), st.integers(0, 1000), st.sampled_from([1e-8, 1e-4, 1.0, 1e3]))
def test_any_batch_satisfies_the_normal_equations(n, seed, shift):
    batch = random_batch(n, seed=seed)
    update, (a, y) = regression(rbm(), batch).solve([shift])[0], dense(rbm(), batch)
    np.testing.assert_allclose(a.T @ (a @ update - y) + shift * update, 0, atol=1e-7)


@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("shift", [0.0, 1e-12])
def test_a_singular_kernel_gives_the_minimum_norm_update(shift, single, backend):
    psi, batch = rbm(alpha=8), random_batch(256)
    batch.inputs[..., 4:] = 1  # four free spins
    a, y = dense(psi, batch)
    if single:
        psi = psi.with_variables(jax.tree.map(lambda leaf: leaf.astype(np.float32), psi.variables))
        batch = replace(batch, inputs=batch.inputs.astype(np.int8))
    update = regression(psi, batch, backend=backend).solve([shift])[0]
    np.testing.assert_allclose(update, np.linalg.pinv(a, 1e-10) @ y, atol=1e-4 if single else 1e-8)


@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize("shift", [0.0, 1e-13])
def test_a_regular_kernel_needs_no_eigenvectors_at_any_shift(shift, backend):
    psi, batch = rbm(family=True, alpha=8), random_batch(24, 12)
    problem, (a, y) = regression(psi, batch, backend=backend), dense(psi, batch)
    np.testing.assert_allclose(problem.solve([shift])[0], np.linalg.pinv(a, 1e-10) @ y, atol=1e-7)
    assert problem.spectrum is None
    np.testing.assert_allclose(problem.positive_eigenvalues(), np.linalg.svdvals(a)[11::-1] ** 2)


@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize("groups", [1, 12])
@pytest.mark.parametrize("case", ["eigenstate", "collapsed"])
def test_nothing_to_fit_gives_a_zero_update_and_a_warning(case, groups, backend):
    batch = random_batch(24, groups)
    if case == "eigenstate":
        batch.local_energies[:] = -3.7
    else:
        batch.inputs[..., :6] = 1
    psi = rbm(family=groups > 1)
    with pytest.warns(SamplingWarning, match="no variance"):
        update = (
            rule_step(psi, batch, backend=backend).problem().solve([0.0], prior=np.ones(psi.n_parameters))
        )
    assert not update.any()


@pytest.mark.parametrize(("is_complex", "groups", "n"), SHAPES)
def test_leaving_out_in_closed_form_equals_refitting(is_complex, groups, n):
    psi = rbm(is_complex, groups > 1)
    if groups > 1:
        batch, n_units = pool([random_batch(n, groups, is_complex, seed) for seed in (0, 1)]), groups
    else:
        flat = random_batch(n, 1, is_complex)
        flat.inputs[1::4] = flat.inputs[::4]  # chains repeat configurations
        batch, n_units = Batch(flat.inputs.reshape(n // 4, 4, -1), flat.local_energies.reshape(-1, 4)), n // 4
    ours = leave_out_residuals(regression(psi, batch), n_units, [1e-3])[:, 0]
    o, e = rbm_jacobian(psi, batch.flat_inputs), 2 * batch.local_energies.ravel()
    if groups > 1:
        o, e = centred(o, batch.n_groups), centred(e, batch.n_groups)
    for unit, out in enumerate(np.eye(n_units, dtype=bool).repeat(batch.n_samples // n_units, axis=1)):
        a, y = o - o[~out].mean(axis=0), e - e[~out].mean()
        stacked = np.vstack([a[~out].real, a[~out].imag]), np.concatenate([y[~out].real, y[~out].imag])
        refit = ridge(*stacked, 1e-3 * batch.n_samples)
        assert ours[unit] == pytest.approx((np.abs(a[out] @ refit - y[out]) ** 2).mean(), rel=1e-6)


def test_a_kernel_that_cannot_fit_is_refused_with_what_to_change():
    Footprint(6000, 198_144, 8 * 2**30).check("memory")
    with pytest.raises(SettingError, match="raise the budget or use fewer samples"):
        Footprint(60_000, 198_144, 8 * 2**30).check("memory")


def test_a_jacobians_memory_is_reused_only_when_it_is_gone():
    backend, problems = Host(), []
    for seed in (0, 1):
        problems.append(regression(rbm(family=True), random_batch(24, 12, seed=seed), backend=backend))
        problems[-1].features.hold()
    addresses = [problem.features.held.ctypes.data for problem in problems]
    problems[0].release()
    assert addresses[0] != addresses[1] and backend._empty((3, 3)).ctypes.data == addresses[0]
