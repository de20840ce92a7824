"""`WhitenedSR` and the change of bases under it, against dense algebra."""

from dataclasses import replace

import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax import nnx
from numerics import dense, random_batch, rbm, rule_step
from scipy.linalg import block_diag

import srlab
from srlab.regression.backends import Device, Host
from srlab.rules import whitened
from srlab.rules.whitened import Blocks
from srlab.training.engine import apply_rule


def as_matrix(shapes, bases):
    """From the new coordinates to the plain ones."""
    sides = [
        [np.eye(n) if side is None else side for n, side in zip(shape, pair, strict=True)]
        for shape, pair in zip(shapes, bases, strict=True)
    ]
    return block_diag(*(np.kron(left, right) for left, right in sides))


def take(rule, state, psi, batch, index):
    return apply_rule(rule, rule_step(psi, batch, lambda direction: -0.1 * direction, index), state)


@pytest.mark.parametrize("backend", [Host(), Device()], ids=["host", "jax"])
@pytest.mark.parametrize(("is_complex", "groups"), [(False, 1), (True, 1), (True, 12)])
def test_bases_multiply_the_features(is_complex, groups, backend):
    psi, batch = rbm(is_complex, groups > 1), random_batch(24, groups, is_complex)
    step, rng = rule_step(psi, batch, backend=backend), np.random.default_rng(0)
    bases = [tuple(rng.normal(size=(n, n)) for n in shape) for shape in step.blocks]
    bases[0] = (None, bases[0][1])
    matrix, (a, y) = as_matrix(step.blocks, bases), dense(psi, batch)
    a, z = a @ matrix, 0.01 * rng.normal(size=psi.n_parameters)
    problem = step.problem().in_bases(bases)
    expected = np.linalg.solve(a.T @ a + 0.1 * np.eye(len(z)), a.T @ y)
    np.testing.assert_allclose(problem.solve(0.1), expected, atol=1e-9)
    np.testing.assert_allclose(problem.change(z)[0], step.problem().change(matrix @ z)[0], atol=1e-12)


def test_bases_that_do_not_fit_are_refused():
    step = rule_step(rbm(), random_batch(24))
    plain = [(None, None)] * len(step.blocks)
    for problem, bases, cause in [
        (step.problem(), plain[1:], "each of the 3 blocks"),
        (step.problem(), [(None, np.eye(50)), *plain[1:]], "in_bases's matrix"),
        (step.problem().scaled(parameters=2.0), plain, "before scaled"),
    ]:
        with pytest.raises(ValueError, match=cause):
            problem.in_bases(bases)


@pytest.mark.parametrize("longest", [512, 8])
@pytest.mark.parametrize("is_complex", [False, True])
def test_it_follows_its_equations(is_complex, longest, monkeypatch):
    monkeypatch.setattr(whitened, "_LONGEST_SIDE", longest)
    psi, rule = rbm(is_complex, alpha=2), srlab.WhitenedSR(shift=1e-2, momentum=0.7)
    n, blocks = psi.n_parameters, Blocks(rule_step(psi, random_batch(24)).blocks)
    state, last, penalty = rule.initial_state(n), np.zeros(n), 1e-2 * np.eye(n)
    for index in (0, 1, 10, 11):
        batch = random_batch(24, 1, is_complex, seed=index)
        a, y = dense(psi, batch)
        last = np.linalg.solve(a.T @ a + penalty, a.T @ y + 0.7 * penalty @ last)
        update, state = take(rule, state, psi, batch, index)
        np.testing.assert_allclose(update.direction, last, atol=1e-8)
        axes, found = as_matrix(blocks.shapes, blocks.sides(state["axes"])), state["curvatures"]
        penalty = 1e-2 * (axes * (1 + found / np.quantile(found, 0.9))) @ axes.T


def test_its_estimate_approaches_s_in_the_principal_axes():
    psi, batch, rule = rbm(), random_batch(24), srlab.WhitenedSR()
    blocks, state = Blocks(rule_step(psi, batch).blocks), rule.initial_state(psi.n_parameters)
    for index in range(100):
        state = take(rule, state, psi, batch, index)[1]
    a, found = dense(psi, batch)[0], state["curvatures"]
    exact = ((a @ as_matrix(blocks.shapes, blocks.sides(state["axes"]))) ** 2).sum(axis=0)
    np.testing.assert_allclose(found / found.sum(), exact / exact.sum(), rtol=0.5)
    n, width = blocks.shapes[0][1], blocks.shapes[1][1]
    kernel = a[:, n : n + np.prod(blocks.shapes[1])].reshape(len(a), -1, width)
    moment, right = np.einsum("rij,rik->jk", kernel, kernel), blocks.sides(state["axes"])[1][1]
    largest = np.linalg.eigvalsh(moment)[-1]
    assert right[:, -1] @ moment @ right[:, -1] > 0.97 * largest > moment.diagonal().max()


def test_a_network_whose_gradients_are_mostly_zero_still_moves():
    psi = rbm(alpha=4)
    psi = psi.at(np.zeros(psi.n_parameters))
    rule, batch = srlab.WhitenedSR(momentum=0), random_batch(24)
    state = take(rule, rule.initial_state(psi.n_parameters), psi, batch, 0)[1]
    assert np.quantile(state["curvatures"], 0.9) == 0
    plain = take(srlab.SR(shift=1e-6), {}, psi, batch, 1)[0].direction
    assert take(replace(rule, shift=1e-6), state, psi, batch, 1)[0].direction == pytest.approx(
        plain, rel=0.02
    )


class Wide(nnx.Module):
    """In float32, with a side too long to diagonalise, a scalar parameter and a constant."""

    def __init__(self):
        self.layer = nnx.Linear(6, 600, rngs=nnx.Rngs(0))
        self.scale, self.width = nnx.Param(jnp.array(0.05)), nnx.Variable(jnp.array(0.5))

    def __call__(self, x):
        return self.scale * jnp.log(jnp.cosh(self.width * self.layer(x))).sum(axis=-1)


@pytest.mark.soak
def test_it_finds_the_ground_state_with_a_users_network():
    hilbert = nk.hilbert.Spin(0.5, 6)
    hamiltonian = nk.operator.Ising(hilbert, nk.graph.Chain(6), h=1.0)
    sampler = nk.sampler.MetropolisLocal(hilbert, n_chains=64)
    state = nk.vqs.MCState(sampler, Wide(), n_samples=128, seed=0, sampler_seed=0)
    driver = srlab.VMC(hamiltonian, optax.sgd(0.01), variational_state=state, rule=srlab.WhitenedSR())
    driver.run(60, show_progress=False)
    vector, matrix = np.asarray(state.to_array()), hamiltonian.to_dense()
    assert vector @ matrix @ vector == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=3e-3)
