"""What the interpreter does not know, it must leave as it is."""

import jax
import jax.numpy as jnp
import netket  # noqa: F401  (turns on 64 bits)
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

from srlab.compute.lapack import in_small_batches
from srlab.compute.programs.rewriting import Rewritten

scaled = Primitive("scaled")
scaled.def_abstract_eval(lambda x, by: x)
mlir.register_lowering(scaled, mlir.lower_fun(lambda x, by: x * by[0], multiple_results=False))


@jax.custom_vjp
def square(x):
    return x @ x


square.defvjp(lambda x: (x @ x, None), lambda _, slope: (3 * slope,))
sine = jax.jit(jnp.sin)

FUNCTIONS = {
    "a user's primitive": lambda x: scaled.bind(x, by=(2.0, None)),
    "a custom derivative": square,
    "a while loop": lambda x: jax.lax.while_loop(lambda y: abs(y).sum() < 99, lambda y: 2 * y, x),
    "a branch": lambda x: jax.lax.cond(x[0, 0].real > 0, square, jnp.negative, x),
    "random keys": lambda x: x + jax.random.normal(jax.random.split(jax.random.key(0), 3)[::-1][1]),
    "a callback": lambda x: jax.pure_callback(np.conj, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    "one body, called twice": lambda x: sine(sine(x)) + sine(x),
    "a checkpoint with a constant": jax.checkpoint(lambda x: x * np.arange(3)),
}
PASSES = {
    "rewrites": lambda function: Rewritten(function, for_gradients=False),
    "rewrites for gradients": lambda function: Rewritten(function, for_gradients=True),
    "small batches": lambda function: lambda x: in_small_batches(function, x),
}
X = np.random.default_rng(0).normal(size=(3, 3)) + 1j


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_are_kept(name):
    def function(x):
        return FUNCTIONS[name](x @ x).real

    found = jax.jit(lambda x: [through(function)(x) for through in PASSES.values()])(X)
    np.testing.assert_allclose(found, [jax.jit(function)(X)] * len(PASSES), atol=1e-12)


@pytest.mark.parametrize("name", PASSES)
def test_a_custom_derivative_is_kept(name):
    np.testing.assert_array_equal(jax.grad(PASSES[name](lambda x: square(x).sum()))(X.real), 3)
