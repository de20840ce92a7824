"""A float32 Jacobian and kernel: far below the noise where they are used, and given up where they fail."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numerics import SITES, dense, random_batch, rbm, regression, ridge, rule_step

from srlab.compute.memory import Footprint
from srlab.compute.timing import Stopwatch
from srlab.physics.networks.adapters import apply_function, initial_variables
from srlab.physics.networks.vit import ViT
from srlab.physics.tfim import tfim
from srlab.regression import jacobian, layers, tiled
from srlab.regression.backends import Device
from srlab.regression.factored import Factored
from srlab.regression.factorisations import RefinedCholesky
from srlab.sampling.batch import MAIN
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.moves import Moves
from srlab.sampling.wavefunction import Wavefunction


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(jacobian, "_LEAST_WORK", 0)


def mixed(**options):
    return rbm(alpha=4, **options).replace(mixed=True)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("way", ["whole", "blocks", "tiles", "factored"])
@pytest.mark.parametrize(("is_complex", "groups"), [(False, 1), (True, 1), (False, 12)])
def test_it_matches_a_dense_solve(way, is_complex, groups, monkeypatch):
    if way in ("blocks", "tiles"):
        monkeypatch.setattr(Footprint, "n_blocks", 3)
    if way == "tiles":
        monkeypatch.setattr(tiled, "_TILE", 8)
    if way == "factored":
        monkeypatch.setattr(layers, "_LEAST_WORK", 0)
        monkeypatch.setattr(layers.Layer, "saving", lambda layer, n_channels: np.inf)
    psi, batch = mixed(is_complex=is_complex, family=groups > 1), random_batch(24, groups, is_complex)
    (a, y), prior = dense(psi, batch), np.linspace(-0.1, 0.1, psi.n_parameters)
    problem = regression(psi, batch)
    found = problem.solve([1e-3], prior)[0]
    assert isinstance(problem.factorisation, RefinedCholesky)
    assert isinstance(problem.features, Factored) == (way == "factored")
    assert error(found, prior + ridge(a, y - a @ prior, 1e-3)) < 1e-4


def test_a_rule_gets_it_under_scales():
    psi, batch = mixed(), random_batch(24)
    (a, y), scales = dense(psi, batch), np.linspace(0.5, 2, psi.n_parameters)
    found = rule_step(psi, batch).problem().scaled(parameters=scales).solve(1e-3)
    assert 1e-10 < error(found, ridge(a * scales, y, 1e-3)) < 1e-4


@pytest.mark.parametrize("after_a_single_solve", [False, True])
@pytest.mark.parametrize(
    "ask",
    [
        lambda problem: problem.solve(1e-9),
        lambda problem: problem.solve(0.0),
        lambda problem: problem.solve([1e-2, 1e-3]),
        lambda problem: problem.eigenvalues(),
        lambda problem: problem.kernel(),
        lambda problem: problem.leave_out(1e-2),
    ],
    ids=["small shift", "no shift", "two shifts", "eigenvalues", "kernel", "leave-out"],
)
def test_whatever_needs_the_small_eigenvalues_is_in_double(ask, after_a_single_solve):
    psi, batch = mixed(), random_batch(24)
    problem, double = (rule_step(p, batch).problem() for p in (psi, psi.replace(mixed=False)))
    if after_a_single_solve:
        assert error(problem.solve(1e-2), double.solve(1e-2)) > 1e-10
    np.testing.assert_array_equal(ask(problem), ask(double))


def test_it_needs_mixed_precision_a_large_kernel_and_blas(monkeypatch):
    def is_single(psi, **options):
        problem = regression(psi, random_batch(24), **options)
        problem.solve([1e-2])
        return isinstance(problem.factorisation, RefinedCholesky)

    assert is_single(mixed())
    assert not is_single(mixed().replace(mixed=False)) and not is_single(mixed(), backend=Device())
    monkeypatch.setattr(jacobian, "_LEAST_WORK", 1e10)
    assert not is_single(mixed())


class Steep(nn.Module):
    """Its derivatives span many decades."""

    slope: float

    @nn.compact
    def __call__(self, x):
        w = self.param("w", nn.initializers.normal(0.5), (SITES, 8), float)
        v = self.param("v", nn.initializers.normal(0.5), (SITES,), float)
        return jnp.tanh(x @ w).sum(axis=-1) + self.slope * (x @ v)


@pytest.mark.parametrize("slope", [1e2, 1e3, 1e4, 1e25], ids=str)
def test_a_kernel_that_was_misjudged_is_made_again(slope, monkeypatch):
    monkeypatch.setattr(jacobian, "_MARGIN", 0)
    model, batch = Steep(slope), random_batch(40)
    variables = initial_variables(model, jax.random.key(0), batch.flat_inputs)
    psi = Wavefunction.create(apply_function(model), variables, batch.flat_inputs, mixed=True)
    problem, double = (regression(p, batch) for p in (psi, psi.replace(mixed=False)))
    np.testing.assert_array_equal(problem.solve([1e-6]), double.solve([1e-6]))
    assert problem.n_solves == 1


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = x[..., None]
        for _ in range(2):
            x = nn.gelu(nn.Conv(8, (3,), padding="CIRCULAR", param_dtype=float)(x))
        amplitude, phase = jnp.split(x.mean(axis=-2), 2, axis=-1)
        return amplitude.sum(axis=-1) + 1j * phase.sum(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "field"), [(partial(ViT, (12,), 2, 1, 8, 2, 2, False), (0.8, 1.2)), (Convolutional, 1.0)]
)
@pytest.mark.soak
def test_its_error_is_far_below_the_noise_of_a_trained_state(model, field):
    system, model = tfim((12,), field), model()
    x = np.ones((2, 12 + system.is_family))
    variables = initial_variables(model, jax.random.key(0), x)
    psi = Wavefunction.create(apply_function(model), variables, x, mixed=True)
    source = Chains(system, Layout(96, 1, system.training_fields(48), 1, 10, Moves(global_flips=True)), 0)
    first = batch = source.draw(psi, MAIN, Stopwatch())
    for _ in range(120):
        psi = psi.at(psi.coordinates - 0.01 * regression(psi, batch).solve([1e-3])[0])
        batch = source.draw(psi, MAIN, Stopwatch())
    assert batch.local_energies.std() < 0.5 * first.local_energies.std()

    other, used = source.draw(psi, MAIN, Stopwatch()), []
    for shift in np.geomspace(1e-2, 1e-9, 15):
        problem = regression(psi, batch)
        exact, redrawn = (regression(psi.replace(mixed=False), b).solve([shift]) for b in (batch, other))
        noise = error(redrawn, exact) / np.sqrt(2)
        assert error(problem.solve([shift]), exact) < 1e-2 * noise
        used.append(isinstance(problem.factorisation, RefinedCholesky))
    assert all(used[:4]) and not used[-1]
