"""Dense layers in factors, against JAX's Jacobian of the whole batch."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from numerics import BUDGET, centred, random_batch
from tiers import long

from srlab.compute.memory import GIB
from srlab.physics.networks.adapters import apply_function, initial_variables
from srlab.regression import layers
from srlab.regression.backends import Device, Host
from srlab.regression.factored import Factored
from srlab.regression.jacobian import AmplitudeOnly
from srlab.regression.layers import lacks_phase
from srlab.regression.ridge import Regression, Resources
from srlab.sampling.wavefunction import Wavefunction, flatten, unflatten


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(layers, "_LEAST_WORK", 0)
    monkeypatch.setattr(layers.Layer, "saving", lambda layer, n_channels: np.inf)


@jax.custom_jvp
def doubled_slope(x, w):
    return x @ w


doubled_slope.defjvps(lambda t, _, x, w: t @ w, lambda t, _, x, w: 2 * x @ t)

# Each takes rows of four numbers to rows of four. The flag says whether it is a dense layer.
BLOCKS = {
    "plain": (True, (4, 4), lambda x, w: x @ w),
    "weights first": (True, (4, 4), lambda x, w: jax.vmap(lambda row: w @ row)(x)),
    "transposed": (True, (2, 8), lambda x, w: x @ w.T.reshape(4, 4)),
    "two axes": (True, (2, 4, 2), lambda x, w: jnp.einsum("nab,boa->no", x.reshape(-1, 2, 2), w)),
    "tokens": (True, (2, 2), lambda x, w: (x.reshape(-1, 2, 2) @ w).reshape(-1, 4)),
    "tokens second": (
        True,
        (2, 2),
        lambda x, w: (
            jax.lax.dot_general(w, x.reshape(-1, 2, 2), (((1,), (2,)), ((), ())))
            .swapaxes(0, 1)
            .reshape(-1, 4)
        ),
    ),
    "vector": (True, (4,), lambda x, w: x * (x @ w)[:, None]),
    "in a call": (True, (4, 4), jax.checkpoint(jax.jit(lambda x, w: x @ w))),
    "complex input": (True, (4, 4), lambda x, w: ((x + 1j * x[:, ::-1]) @ w).imag),
    "shared": (False, (4, 4), lambda x, w: jnp.tanh(x @ w) @ w),
    "also added": (False, (4, 4), lambda x, w: x @ w + w[0]),
    "transformed": (False, (4, 4), lambda x, w: x @ jnp.sin(w)),
    "conjugated": (False, (4, 4), lambda x, w: x @ (1j * w).conj().imag),
    "repeated": (False, (4,), lambda x, w: x @ jnp.broadcast_to(w, (4, 4))),
    "per head": (
        False,
        (2, 2, 2),
        lambda x, w: jnp.einsum("nhi,hio->nho", x.reshape(-1, 2, 2), w).reshape(-1, 4),
    ),
    "stopped": (False, (4, 4), lambda x, w: x + x @ jax.lax.stop_gradient(w)),
    "custom derivative": (False, (4, 4), doubled_slope),
    "unused": (False, (4, 4), lambda x, w: x),
}


class Chain(nn.Module):
    blocks: tuple[tuple[str, type], ...]
    is_complex: bool

    @nn.compact
    def __call__(self, x):
        x = nn.Dense(4, param_dtype=self.blocks[0][1], bias_init=nn.initializers.normal(0.3))(x)
        for i, (name, dtype) in enumerate(self.blocks):
            _, shape, block = BLOCKS[name]
            weights = self.param(f"w{i}", nn.initializers.normal(0.4), shape, dtype)
            x = jnp.sin(block(x.astype(jnp.result_type(x, weights)), weights))
        logs = x.sum(axis=-1) + 1j * x[:, 0] ** 2
        return logs if self.is_complex else logs.real


def wavefunction(model, inputs):
    variables = initial_variables(model, jax.random.key(0), inputs)
    return Wavefunction.create(apply_function(model), variables, inputs, chunk=4)


def reference(psi, inputs, groups):
    """The plainly centred Jacobian, by forward differentiation in the real coordinates."""

    def channels(coordinates):
        logs = psi.apply({"params": unflatten(psi.variables["params"], coordinates)}, inputs)
        return jnp.stack([logs.real, logs.imag][: psi.n_channels], axis=1)

    jacobian = np.asarray(jax.jit(jax.jacfwd(channels))(flatten(psi.variables["params"])))
    return centred(jacobian, groups) / np.sqrt(len(inputs))


def regression_on(psi, inputs, groups, backend):
    return Regression(
        psi, inputs, np.zeros((len(inputs), psi.n_channels)), Resources(BUDGET, backend), groups
    )


def assert_is(found, a):
    features, n_rows, p = found.features, len(found.rows), a.shape[-1]
    a, rng = a.reshape(-1, p), np.random.default_rng(0)
    basis = found.rows.expand(np.eye(n_rows)).reshape(len(a), -1)
    updates, rows = rng.normal(size=(2, p)), rng.normal(size=(n_rows, 2))
    close = {"rtol": 0, "atol": 1e-11 * np.abs(a).max()}
    lower = np.tril(features.kernel())
    np.testing.assert_allclose(
        basis @ (lower + np.tril(lower, -1).T) @ basis.T, a @ a.T, rtol=0, atol=1e-11 * (a**2).sum()
    )
    np.testing.assert_allclose(basis @ features.predict(updates), a @ updates.T, **close)
    np.testing.assert_allclose(features.pull_back(rows), (basis @ rows).T @ a, **close)


@pytest.mark.parametrize("seed", [*range(4), *(long(seed) for seed in range(4, 9))])
def test_random_networks_under_any_centring_and_metric(seed, always):
    rng = np.random.default_rng(seed)
    names = [*list(BLOCKS)[seed::9], *rng.choice(list(BLOCKS), 2).tolist()]
    blocks = tuple((name, complex if seed % 3 == 1 or rng.random() < 0.15 else float) for name in names)
    groups = 4 if seed % 4 == 3 else 1
    inputs = random_batch(12, groups, seed=seed).flat_inputs
    inputs[2] = inputs[1]
    psi = wavefunction(Chain(blocks, seed % 2 == 1), inputs)
    found = {layer.leaf for layer in layers.factored_layers(psi, 8)}
    assert found == {1} | {2 + i for i, name in enumerate(names) if BLOCKS[name][0]}
    a, gains = reference(psi, inputs, groups), rng.uniform(0.5, 2, psi.n_channels)
    backend = Device() if seed in (1, 2, 3) else Host()
    for scales in (None, np.full(psi.n_parameters, 0.7), rng.uniform(0.1, 2, psi.n_parameters)):
        scaled = psi.replace(tangent_scales=None if scales is None else (gains, scales))
        found = regression_on(scaled, inputs, groups, backend)
        assert isinstance(found.features, Factored)
        assert_is(found, a if scales is None else a * gains[:, None] * scales)


def test_a_kernel_of_several_bands(always, monkeypatch):
    monkeypatch.setattr("srlab.regression.backends._BAND", 6)
    inputs = random_batch(14).flat_inputs
    psi = wavefunction(Chain((("tokens", complex), ("plain", float)), True), inputs)
    assert_is(regression_on(psi, inputs, 1, Host()), reference(psi, inputs, 1))


# Each makes a complex log psi from two real numbers. The flag says whether its phase is known to be steady.
HEADS = {
    "log of a real": (True, lambda a, b: jnp.log(a * b + 0j)),
    "signed sum": (True, lambda a, b: nk.jax.logsumexp_cplx(jnp.stack([a, b]), np.c_[[1.0, -1.0]], axis=0)),
    "determinant": (True, lambda a, b: nk.jax.logdet_cmplx(jnp.array([[a, b], [b * b, 1 + a]]).T) / 2),
    "sign": (True, lambda a, b: 3 * (a + 1j * jnp.pi * (b > 0)) - jax.lax.complex(b, jnp.ones_like(b))),
    "phase": (False, lambda a, b: a + 1j * b),
    "pair": (False, jax.lax.complex),
    "turned": (False, lambda a, b: (1 + 1j) * jnp.log(a + 0j)),
    "scaled sign": (False, lambda a, b: b * jnp.log(a + 0j)),
    "inverse": (False, lambda a, b: 1 / jnp.log(a + 0j)),
    "offset": (False, lambda a, b: jnp.log(a + 0.5j)),
    "log of a log": (False, lambda a, b: jnp.log(jnp.log(a + 0j))),
    "root": (False, lambda a, b: jnp.sqrt(a + 0j)),
    "chosen": (False, lambda a, b: jnp.where(a > 0, a + 0j, 1j * b)),
}


class Headed(nn.Module):
    head: str

    @nn.compact
    def __call__(self, x):
        return HEADS[self.head][1](
            *nn.Dense(2, param_dtype=float)(jnp.tanh(nn.Dense(3, param_dtype=float)(x))).T
        )


@pytest.mark.parametrize("head", HEADS)
def test_a_steady_phase_is_left_out_and_no_other(head, request):
    if head in ("determinant", "sign"):
        request.getfixturevalue("always")
    groups = 3 if head == "sign" else 1
    inputs = random_batch(12, groups).flat_inputs
    psi = wavefunction(Headed(head), inputs)
    assert lacks_phase(psi) == HEADS[head][0]
    if HEADS[head][0]:
        gains, scales = np.array([0.5, 3.0]), np.linspace(1, 2, psi.n_parameters)
        scaled = psi.replace(tangent_scales=(gains, scales))
        found = regression_on(scaled, inputs, groups, Host())
        assert isinstance(found.features, AmplitudeOnly)
        assert_is(found, reference(psi, inputs, groups) * gains[:, None] * scales)


def test_complex_parameters_move_the_phase():
    assert not lacks_phase(wavefunction(nk.models.RBM(param_dtype=complex), random_batch(4).flat_inputs))


class Offset(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(5, use_bias=False, param_dtype=float)(1 + 2.0**-13 * x).sum(axis=-1)


def test_a_large_mean_costs_the_kernel_no_digits(always):
    inputs = random_batch(12).flat_inputs
    psi = wavefunction(Offset(), inputs)
    found = regression_on(psi, inputs, 1, Host())
    assert isinstance(found.features, Factored)
    a = reference(psi, inputs, 1)[:, 0]
    np.testing.assert_allclose(np.trace(found.features.kernel()), (a**2).sum(), rtol=1e-11)


def test_cost_chooses_the_path_and_the_plan_follows():
    def footprint(model, sites, n_rows, gib=4):
        x = np.ones((2, sites))
        psi = Wavefunction.create(apply_function(model), jax.eval_shape(model.init, jax.random.key(0), x), x)
        return layers.footprint(psi, n_rows, gib * GIB, False, None)

    million = footprint(nk.models.MLP(hidden_dims=(1000, 1000)), 36, 4095)
    assert million.factored_columns == 1_036_000 and million.n_blocks == 1 and million.peak() < 2 * GIB
    assert footprint(nk.models.RBM(alpha=4), 36, 1023).factored_columns == 36 * 144
    wide = [footprint(nk.models.RBM(alpha=1024), 16, 4095, gib) for gib in (2, 4)]
    assert [(size.fits, size.factored_columns > 0) for size in wide] == [(True, False), (True, True)]
    assert not footprint(nk.models.RBM(alpha=4), 36, 63).factored_columns  # nothing to gain
    assert not footprint(nk.models.RBM(alpha=4), 36, 8191).factored_columns  # parameter space
    assert not footprint(
        nk.models.RBMSymm(nk.graph.Chain(36).translation_group(), alpha=64), 36, 1023
    ).factored_columns
