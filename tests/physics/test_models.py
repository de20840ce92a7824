import jax
import numpy as np
import pytest
from flax import linen as nn
from setups import setup_of

from srlab.config.physics import Phase
from srlab.experiments.catalog import load
from srlab.physics.lattice import symmetry_group
from srlab.physics.networks.projection import Projected
from srlab.physics.networks.vit import ViT
from srlab.physics.symmetries import symmetries
from srlab.sampling.wavefunction import count_coordinates, log_psi
from srlab.stages.setup import setup_for


@pytest.mark.parametrize(
    ("model", "width", "count"),
    [
        (ViT((100,), 4, 6, 72, 12, 2, False), 101, 198_144),
        (ViT((8, 8), 2, 6, 48, 8, 4, True), 64, 147_216),
        (ViT((4, 4), 2, 2, 24, 4, 4, True), 16, 13_448),
    ],
)
def test_the_papers_parameter_counts(model, width, count):
    assert count_coordinates(jax.eval_shape(model.init, jax.random.key(0), np.ones((1, width)))) == count


def test_the_papers_rbm_has_its_parameter_count():
    assert setup_of("{name: j1j2, size: [4, 4]}", "{name: rbm, alpha: 2}").template().n_parameters == 1_120


def test_vit_against_a_plain_implementation():
    model, rng = ViT((6,), 2, 1, 4, 2, 2, False), np.random.default_rng(0)
    x = np.append(rng.choice([-1.0, 1.0], 6), 0.9)
    shapes = jax.eval_shape(model.init, jax.random.key(0), x[None])
    variables = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), shapes)
    top = variables["params"]
    block = top["_Block_0"]

    def dense(p, v):
        return v @ p["kernel"] + p["bias"].ravel()

    def norm(p, v):
        standard = (v - v.mean(-1, keepdims=True)) / np.sqrt(v.var(-1, keepdims=True) + 1e-6)
        return standard * p["scale"].ravel() + p["bias"].ravel()

    h = dense(top["_Dense_0"], np.column_stack([x[:6].reshape(3, 2), [0.9] * 3]))
    v = dense(block["_Dense_0"], norm(block["_LayerNorm_0"], h))
    mixed = [
        [sum(block["mixing"][c // 2, (u - t) % 3] * v[u, c] for u in range(3)) for c in range(4)]
        for t in range(3)
    ]
    h = h + dense(block["_Dense_1"], np.array(mixed))
    h = h + dense(
        block["_Dense_2"], np.asarray(nn.gelu(dense(block["_Dense_3"], norm(block["_LayerNorm_1"], h))))
    )
    expected = np.log(np.cosh(dense(top["_Dense_1"], norm(top["_LayerNorm_0"], h.sum(0))))).sum()
    assert jax.jit(model.apply)(variables, x[None])[0] == pytest.approx(expected)


def test_projection_sums_over_the_whole_group_with_few_passes():
    setup = setup_for(load("j1j2-train", ["scale=smoke", "compute.precision=double"]))
    group, x = symmetry_group((4, 4), "translations_c4"), np.random.default_rng(0).permutation([1, -1] * 8)
    projected = setup.template(Phase(symmetry="translations_c4"))
    assert len({tuple(g) for g in group}) == 64 and len(projected.apply.symmetries) == 16
    everything = np.exp(log_psi(setup.template(), x[group])).sum()
    np.testing.assert_allclose(4 * np.exp(log_psi(projected, x[group])), everything, rtol=1e-10)


@pytest.mark.parametrize(
    ("system", "head", "passes"),
    [
        ("{name: heisenberg, lattice: triangular, size: [6, 6], sign_rule: 120}", "product", 24),
        ("{name: heisenberg, lattice: kagome, size: [2, 2]}", "mean", 24),
    ],
)
def test_a_cnn_saves_the_translations_of_a_projection(system, head, passes):
    setup = setup_of(system, f"{{name: cnn, blocks: 1, channels: 2, head: {head}}}")
    projected = setup.template(Phase(symmetry="space_group", spin_inversion=True))
    group = tuple(symmetries(setup.system, "space_group", True))
    x = setup.system.hilbert.random_state(jax.random.key(0), 2)
    found, whole = (
        jax.jit(f)(projected.variables, x) for f in (projected.apply, Projected(projected.apply.base, group))
    )
    assert len(projected.apply.symmetries) == passes
    np.testing.assert_allclose(np.exp(whole - found), len(group) / passes)


def test_backflow_without_its_network_is_the_free_ground_state():
    setup = setup_of("{name: hubbard, size: [5], electrons: [3, 1], u: 0}", "{name: backflow, width: 4}")
    psi = setup.template()
    params = {
        k: v if "orbitals" in k else jax.tree.map(np.zeros_like, v)
        for k, v in psi.variables["params"].items()
    }
    vector = np.exp(jax.jit(psi.apply)({"params": params}, setup.system.hilbert.all_states()))
    assert np.linalg.norm(vector) == pytest.approx(1)
    np.testing.assert_allclose(
        setup.system.sparse @ vector, (-4 - 4 * np.cos(2 * np.pi / 5)) * vector, atol=1e-9
    )
