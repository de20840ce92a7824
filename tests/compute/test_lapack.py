"""No large batch may reach LAPACK, where it can deadlock. The lowered program shows what does."""

import math
import re

import jax
import jax.numpy as jnp
import netket  # noqa: F401  (turns on 64 bits)
import numpy as np
import pytest

from srlab.compute.devices import map_chunks
from srlab.compute.lapack import in_small_batches

FUNCTIONS = {
    "a determinant's gradient": jax.vmap(jax.grad(lambda m: jnp.linalg.slogdet(m)[1])),
    "a custom derivative": jnp.linalg.det,
    "a solve": lambda m: jnp.linalg.solve(m, m.mT),
    "two batch axes": lambda m: jnp.linalg.cholesky(jnp.stack([m @ m.mT] * 2, axis=1)),
    "other factors": lambda m: jnp.linalg.eigvalsh(m) + jnp.linalg.svdvals(m) + jnp.linalg.qr(m)[0][:, 0],
    "a branch": lambda m: jax.lax.cond(m.sum() > 0, jnp.linalg.inv, jnp.negative, m),
    "a loop": lambda m: jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.inv(x) + np.eye(18), m),
    "a checkpoint": jax.checkpoint(jnp.linalg.inv),
}


def largest_batch(lowered):
    shapes = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)x[a-z]", lowered.as_text())
    return max(math.prod(map(int, shape.split("x")[:-2])) for shape in shapes)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_pass_takes_its_matrices_in_pieces(name):
    function, matrices = FUNCTIONS[name], np.random.default_rng(0).normal(size=(40, 18, 18)) + 5 * np.eye(18)
    whole = jax.jit(function).lower(matrices)
    split = jax.jit(lambda m: map_chunks(lambda _, part: function(part), None, m, 64)).lower(matrices)
    assert largest_batch(split) <= 17 < largest_batch(whole)
    np.testing.assert_allclose(split.compile()(matrices), whole.compile()(matrices), rtol=1e-9, atol=1e-12)


def test_an_accelerator_keeps_its_batch_whole(monkeypatch):
    monkeypatch.setattr("srlab.compute.hardware.on_cpu", lambda: False)
    lowered = jax.jit(lambda m: in_small_batches(jnp.linalg.inv, m)).lower(np.ones((40, 18, 18)))
    assert largest_batch(lowered) == 40
