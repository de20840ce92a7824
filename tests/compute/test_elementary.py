"""Complex logarithms and exponentials, against NumPy's in extended precision."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

from srlab.compute.programs.elementary import replacement
from srlab.compute.programs.rewriting import Rewritten, has_slow_operations
from srlab.compute.programs.tracing import contains

CASES = [(name, dtype) for name in ("log", "log1p", "exp") for dtype in (np.complex64, np.complex128)]


def faster(name, x):
    [equation] = jax.make_jaxpr(getattr(jax.lax, name))(x).eqns
    return jax.jit(replacement(equation))


def exact(name, x):
    wide = x.astype(np.clongdouble)
    if name == "log1p":  # NumPy's adds 1 first
        return np.where(abs(wide) < 1e-3, -sum((-wide) ** n / n for n in range(1, 8)), np.log(1 + wide))
    return getattr(np, name)(wide)


def arguments(name, dtype):
    """Every size that the type holds, and the neighbourhoods of 0, 1 and -1."""
    rng, decades = np.random.default_rng(0), 0.9 * np.log10(np.finfo(dtype).max)
    sizes = 10 ** np.concatenate([rng.uniform(-decades, decades, 3000), rng.uniform(-6, 1, 9000)])
    turns = np.exp(2j * np.pi * rng.random(len(sizes)))
    x = sizes * turns
    x = np.concatenate([x, 1 + x[3000:], x[3000:] - 1]).astype(dtype)
    if name == "exp":
        return x[(abs(x.real) < 60) & (abs(x) < 1e4)]
    return x


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_values_are_right_to_round_off(name, dtype):
    x = arguments(name, dtype)
    found = np.asarray(faster(name, x)(x))
    with np.errstate(over="ignore", invalid="ignore"):
        expected = exact(name, x)
    scale = abs(expected) * (1 + abs(x.imag) if name == "exp" else 1)
    assert found.dtype == dtype
    assert (abs(found - expected) / scale).max() < 6 * np.finfo(dtype).eps


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_zeros_infinities_and_branch_cuts_are_xlas(name, dtype):
    values = [0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, complex(-2, -0.0), 1j, -1j, complex(-np.inf, np.pi)]
    x = np.array([*values, np.nan], dtype)
    found, expected = np.asarray(faster(name, x)(x)), np.asarray(getattr(jax.lax, name)(x))
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(found[:-1]), part(expected[:-1]), rtol=1e-6)
    assert np.isnan(found[-1])


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_a_sampler_that_differentiates_gets_the_derivative(name):
    x = np.array([0.1, 3.0, 700.0])
    found = jax.grad(lambda x: faster(name, x + 0j)(x + 0j).real.sum())(x)
    np.testing.assert_allclose(found, 1 / (x + (name == "log1p")))


def test_an_rbm_keeps_its_values_and_only_a_large_one_is_rewritten():
    model = nk.models.RBM(alpha=4, param_dtype=complex, kernel_init=jax.nn.initializers.normal(0.5))
    x = np.random.default_rng(0).choice([-1, 1], (64, 16))
    variables, rewritten = model.init(jax.random.key(0), x), Rewritten(model.apply, for_gradients=False)
    assert has_slow_operations(jax.make_jaxpr(model.apply)(variables, x).jaxpr)
    assert "bitcast_convert" in jax.jit(rewritten).lower(variables, x).as_text()
    assert contains(jax.make_jaxpr(rewritten)(variables, x[:2]).jaxpr, "log1p")
    np.testing.assert_allclose(jax.jit(rewritten)(variables, x), model.apply(variables, x), rtol=1e-14)


def test_real_functions_are_left_alone():
    assert not has_slow_operations(jax.make_jaxpr(jnp.log1p)(np.ones(3)).jaxpr)
    assert not has_slow_operations(jax.make_jaxpr(jnp.exp)(np.ones(3)).jaxpr)
