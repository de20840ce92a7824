"""Complex and transposed products, against XLA's own."""

import itertools

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from flax import linen as nn

from srlab.compute.programs.complex_values import is_complex_product
from srlab.compute.programs.rewriting import Rewritten, has_slow_operations
from srlab.compute.programs.tracing import Program

FORMS = {
    "matrices": ((5, 3), (3, 4), jnp.matmul),
    "vectors": ((3,), (3,), jnp.dot),
    "batched": ((2, 5, 3), (3, 2, 4), lambda a, b: jnp.einsum("bij,jbk->kbi", a, b)),
    "converted": ((5, 3), (3, 4), lambda a, b: a.astype(complex) @ b.astype(complex)),
    "rounded": ((5, 3), (3, 4), lambda a, b: a.astype(np.complex64) @ b.astype(np.complex64)),
    "transposed": ((3, 2), (3, 40), lambda a, b: a.T @ b),
    "in a loop": ((2, 3, 3), (3, 4), lambda a, b: jax.lax.scan(lambda c, w: (w @ c, None), b + 0j, a)[0]),
}


def random(shape, dtype, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else 3 * real).astype(dtype)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_xlas_result_and_type(form):
    *shapes, function = FORMS[form]
    for types in [
        *itertools.product([float, complex], repeat=2),
        (np.int8, complex),
        (np.float32, np.complex64),
    ]:
        if form == "in a loop" and types[0] == np.float32:
            continue
        a, b = (
            random(shape, dtype, seed) for seed, (shape, dtype) in enumerate(zip(shapes, types, strict=True))
        )
        rewritten = Rewritten(function, for_gradients=False)
        found, expected = jax.jit(lambda a, b, f=rewritten: (f(a, b), function(a, b)))(a, b)
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, atol=200 * np.finfo(found.dtype).eps)
        assert not any(is_complex_product(step.equation) for step in Program.of(rewritten, a, b).operations)


def test_only_slow_products_are_looked_for():
    a, z = np.ones((3, 3)), np.ones((3, 3), complex)
    assert not has_slow_operations(jax.make_jaxpr(jnp.matmul)(a, a).jaxpr)
    assert has_slow_operations(jax.make_jaxpr(jax.jit(jnp.matmul))(a, z).jaxpr)
    assert has_slow_operations(jax.make_jaxpr(lambda a, b: a.T @ b)(a, a).jaxpr)


def test_a_group_convolution_keeps_its_values():
    model = nk.models.GCNN(symmetries=nk.graph.Chain(6).space_group(), layers=2, features=2)
    x = np.random.default_rng(0).choice([-1, 1], (4, 6))
    variables = jax.jit(model.init)(jax.random.key(0), x)
    found, expected = (jax.jit(f)(variables, x) for f in (Rewritten(model.apply, False), model.apply))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("part", [jnp.real, jnp.imag])
def test_a_part_that_is_not_used_is_not_computed(part):
    def function(a, b, bias):
        z = (a @ b).T.reshape(2, 2, 5) - bias.astype(complex)
        return part(-jnp.concatenate([z[::-1], z[:1] + 2j]).sum(axis=1))

    arguments = random((5, 3), complex, 0), random((3, 4), complex, 1), random((5,), float, 2)
    rewritten = jax.jit(Rewritten(function, for_gradients=False))
    np.testing.assert_allclose(rewritten(*arguments), jax.jit(function)(*arguments), atol=1e-13)
    assert rewritten.lower(*arguments).compile().as_text().count(" dot(") == 2


def test_the_part_of_a_long_unrolled_sum():
    rewritten = Rewritten(lambda z: sum([z] * 600).imag, for_gradients=False)
    assert jax.jit(rewritten)(np.array(1 + 2j)) == 1200


def test_xla_keeps_a_stored_value_apart():
    """If a later XLA removes the branch, the results stay right, but convolutions lose a third of their speed."""
    layer, x = nn.Conv(4, (3,)), np.ones((8, 6, 2), np.float32)
    variables = jax.eval_shape(layer.init, jax.random.key(0), x)
    function = jax.jit(Rewritten(lambda v, x: nn.gelu(layer.apply(v, x)), for_gradients=False))
    assert " conditional(" in function.lower(variables, x).compile().as_text()
