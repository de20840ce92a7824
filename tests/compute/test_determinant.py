"""Batched determinants, against NumPy's."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

from srlab.compute.programs.rewriting import Rewritten
from srlab.compute.programs.tracing import contains


def both(matrices):
    return jnp.stack(jnp.linalg.slogdet(matrices))


def uses_lapack(function, *arguments):
    return contains(jax.make_jaxpr(function)(*arguments).jaxpr, "lu")


@pytest.mark.parametrize(("n", "dtype"), [(4, np.float32), (6, np.float32), (7, float), (30, float)])
def test_signs_and_logarithms(n, dtype):
    rng = np.random.default_rng(n)
    matrices = rng.normal(size=(4, 10, n, n))
    matrices[0] = [np.eye(n)[rng.permutation(n)] for _ in range(10)]
    matrices[1] *= 10.0 ** rng.uniform(-12, 12, (10, n, 1))  # the determinant itself may overflow
    matrices[2, 0, :, 0] = matrices[2, 1, -1] = matrices[2, 2] = 0
    matrices[2, 3, 0, 0] = matrices[2, 4, -1, 1] = np.nan
    matrices, rewritten = matrices.astype(dtype), Rewritten(both, for_gradients=False)
    sign, log = jax.jit(rewritten)(matrices)
    with np.errstate(invalid="ignore"):
        expected = np.linalg.slogdet(matrices.astype(float))
    assert not uses_lapack(rewritten, matrices) and log.dtype == dtype
    np.testing.assert_allclose(log, expected.logabsdet, atol=1e4 * np.finfo(dtype).eps, rtol=0)
    np.testing.assert_array_equal(sign[~np.isnan(log)], expected.sign[~np.isnan(log)])


def test_netkets_logarithm_keeps_its_value_and_derivative():
    matrices = np.random.default_rng(0).normal(size=(32, 6, 6))
    rewritten = Rewritten(nk.jax.logdet_cmplx, for_gradients=False)
    value, change = jax.jit(lambda m: jax.jvp(rewritten, (m,), (m,)))(matrices)
    assert not uses_lapack(rewritten, matrices)
    np.testing.assert_allclose(np.exp(value), np.linalg.det(matrices))
    np.testing.assert_allclose(change, 6)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((32, 31, 31), float), ((4, 8, 8), float), ((32, 8, 8), complex)]
)
def test_other_matrices_stay_with_lapack(shape, dtype):
    assert uses_lapack(Rewritten(both, for_gradients=False), np.ones(shape, dtype))


def test_a_users_function_of_the_same_name_is_left_alone():
    @jax.jit
    def slogdet(matrices):
        return matrices.sum(axis=(1, 2)), matrices[:, 0, 0]

    rewritten = Rewritten(lambda m: slogdet(m)[0], for_gradients=False)
    np.testing.assert_array_equal(jax.jit(rewritten)(np.ones((32, 6, 6))), 36)
