"""Against XLA's own convolution."""

import jax
import jax.numpy as jnp
import netket  # noqa: F401  (turns on 64 bits)
import numpy as np
import pytest
from flax import linen as nn

from srlab.compute.programs import convolution
from srlab.compute.programs.convolution import views
from srlab.compute.programs.rewriting import Rewritten
from srlab.compute.programs.tracing import Program, contains


def has_convolution(jaxpr):
    return contains(jaxpr, "conv_general_dilated")


def random_case(seed):
    rng = np.random.default_rng(seed)
    dimensions, groups = 1 + seed % 3, int(rng.integers(1, 4))

    def per_axis(low, high):
        return rng.integers(low, high + 1, dimensions).tolist()

    layouts = [tuple(rng.permutation(dimensions + 2).tolist()) for _ in range(3)]
    shapes = [2, groups * 2, *per_axis(6, 7)], [groups * int(rng.integers(1, 3)), 2, *per_axis(1, 3)]
    x, kernel = (
        (rng.normal(size=shape) + (1j * rng.normal(size=shape) if seed % 4 == 0 else 0)).transpose(
            np.argsort(layout)
        )
        for shape, layout in zip(shapes, layouts[:2], strict=True)
    )
    mode = rng.choice(["wrap", "reflect", "edge", "constant"])
    settings = {
        "window_strides": per_axis(1, 2),
        "padding": list(zip(per_axis(-1, 2), per_axis(0, 2), strict=True)),
        "lhs_dilation": per_axis(1, 1 + seed % 2),
        "rhs_dilation": per_axis(1, 2),
        "dimension_numbers": jax.lax.ConvDimensionNumbers(*layouts),
        "feature_group_count": groups,
    }

    def function(x, kernel):
        widths = [(1, 2) if axis in layouts[0][2:] else (0, 0) for axis in range(x.ndim)]
        y = jax.lax.conv_general_dilated(jnp.pad(x, widths, mode=str(mode)), kernel, **settings)
        axis = layouts[2][1 if seed % 5 else -1]  # a bias on the features, or along an axis in space
        y += np.cos(np.arange(y.shape[axis])).reshape([-1 if i == axis else 1 for i in range(y.ndim)])
        return y + jnp.sin(y.real).sum(axis=(-1, -2), keepdims=True)

    return function, x, kernel


@pytest.mark.parametrize("seed", range(18))
def test_every_form_gives_xlas_result(seed, monkeypatch):
    function, x, kernel = random_case(seed)

    def every_form(x, kernel):
        results = [Rewritten(function, for_gradients=True)(x, kernel)]
        for n_banded in range(x.ndim - 1):
            monkeypatch.setattr(convolution, "_cost_of_sums", lambda _, n, wanted=n_banded: abs(n - wanted))
            results.append(Rewritten(function, for_gradients=False)(x, kernel))
        monkeypatch.setattr(convolution, "_cost_of_patches", lambda _: -1)
        results.append(Rewritten(function, for_gradients=False)(x, kernel))
        return results

    traced = jax.jit(every_form).trace(x, kernel)
    assert not has_convolution(traced.jaxpr.jaxpr)
    expected = jax.jit(function)(x, kernel)
    for result in traced.lower().compile()(x, kernel):
        np.testing.assert_allclose(result, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "dtype", "settings"),
    [
        ((6, 4), float, {"padding": "CIRCULAR", "kernel_size": (5, 2)}),
        ((4, 3, 2), float, {"padding": "SAME", "use_bias": False}),
        ((8,), complex, {"padding": "CAUSAL", "feature_group_count": 2}),
        ((4, 4), float, {"padding": "REFLECT", "strides": 2}),
    ],
)
def test_a_flax_layer_keeps_its_values(shape, dtype, settings):
    settings = {"kernel_size": (3,) * len(shape), "bias_init": nn.initializers.normal(1)} | settings
    layer = nn.Conv(4, param_dtype=dtype, **settings)
    x = np.random.default_rng(0).normal(size=(3, *shape, 2)).astype(dtype)
    variables = jax.jit(layer.init)(jax.random.key(0), x)
    found = jax.jit(Rewritten(layer.apply, for_gradients=False))(variables, x)
    np.testing.assert_allclose(found, jax.jit(layer.apply)(variables, x), atol=1e-12)


def test_periodic_padding_is_read_from_the_lattice_itself():
    program = Program.of(lambda x: jnp.pad(x, [(0, 0), (1, 2)], mode="wrap"), np.ones((2, 4)))
    source, indices = views(program)[program.outputs[0]]
    assert source is program.inputs[0]
    assert [index.tolist() for index in indices] == [[0, 1], [3, 0, 1, 2, 3, 0, 1]]


class Layered(nn.Module):
    @nn.compact
    def __call__(self, x):
        def block(layer, h, _):
            return h + nn.relu(layer(h)), h.sum(axis=(1, 2))

        h = nn.remat(nn.Conv)(3, (3,), padding="CIRCULAR", param_dtype=float)(x[..., None])
        blocks = nn.scan(
            block, variable_axes={"params": 0}, split_rngs={"params": True}, length=2, reverse=True
        )
        h, sums = blocks(nn.Conv(3, (2,), param_dtype=float), h, None)
        return nn.ConvTranspose(1, (3,), (2,), param_dtype=float)(h).sum(axis=(1, 2)) * sums[0]


@pytest.mark.parametrize("for_gradients", [False, True])
def test_inside_loops_and_calls_with_the_same_gradients(for_gradients):
    model, x = Layered(), np.random.default_rng(0).normal(size=(2, 5))
    variables = jax.jit(model.init)(jax.random.key(0), x)
    rewritten = Rewritten(model.apply, for_gradients)
    assert has_convolution(jax.make_jaxpr(model.apply)(variables, x).jaxpr)
    assert not has_convolution(jax.make_jaxpr(rewritten)(variables, x).jaxpr)
    found, expected = (jax.jit(jax.jacrev(f))(variables, x) for f in (rewritten, model.apply))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)
