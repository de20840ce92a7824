"""The models for a square lattice."""

import itertools

import jax
import numpy as np
import pytest
from commands import command
from setups import setup_of

from srlab.config.physics import Phase
from srlab.physics.networks.gcnn import GCNN
from srlab.physics.networks.jastrow import Jastrow
from srlab.physics.networks.rvb import RVB
from srlab.physics.symmetries import symmetries
from srlab.stages.setup import Setup


def random_variables(model, x):
    rng, shapes = np.random.default_rng(0), jax.eval_shape(model.init, jax.random.key(0), x)
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), shapes)


@pytest.mark.parametrize("side", [3, 4])
def test_jastrow_against_a_sum_over_pairs(side):
    model, x = Jastrow(side), np.random.default_rng(0).choice([-1, 1], (2, side, side))
    variables, products = random_variables(model, x.reshape(2, -1)), {}
    for offset in list(np.ndindex(side, side))[1:]:
        distance = tuple(sorted(min(d, side - d) for d in offset))
        products.setdefault(distance, []).append((x * np.roll(x, offset, (1, 2))).mean(axis=(1, 2)))
    means = np.array([np.mean(products[distance], axis=0) for distance in sorted(products)])
    expected = 4 * side * variables["params"]["weights"] @ means
    np.testing.assert_allclose(jax.jit(model.apply)(variables, x.reshape(2, -1)), expected)


def test_a_gcnn_has_the_whole_space_group_and_spin_inversion():
    model, x = GCNN(5, (2, 3), (5, 3)), np.random.default_rng(1).choice([-1, 1], 25)
    group = [
        s.permutation
        for s in symmetries(
            setup_of("{name: tfim, size: [5, 5], field: 1}", "{name: gcnn}").system, "space_group", False
        )
    ]
    assert set(map(tuple, model.invariances.tolist())) == set(group) and len(group) == 200
    inputs = np.array([*x[np.array(group)], -x, np.sort(x)])
    *images, other = np.asarray(jax.jit(model.apply)(random_variables(model, inputs), inputs))
    np.testing.assert_allclose(images, images[0])
    assert abs(other - images[0]) > 1


@pytest.mark.parametrize("sign_rule", ["none", "marshall"])
def test_rvb_starts_as_a_singlet_near_the_ground_state(sign_rule):
    setup = setup_of(f"{{name: j1j2, size: [4, 4], sign_rule: {sign_rule}}}", "{name: rvb}")
    psi, hilbert = setup.template(), setup.system.hilbert
    states = np.asarray(hilbert.all_states())
    vector = np.exp(np.asarray(jax.jit(psi.apply)(psi.variables, states))).real
    vector /= np.linalg.norm(vector)
    assert vector.all() and not psi.is_complex
    assert vector @ setup.system.sparse @ vector == pytest.approx(-33.83169340557936, rel=0.05)

    def at(configurations):
        return vector[np.asarray(hilbert.states_to_numbers(configurations))]

    for permutation in setup.model.invariances:
        np.testing.assert_allclose(at(states[:, permutation]), vector, atol=1e-12)
    # The raising operator annihilates a singlet: on any state with one more up spin, these terms cancel.
    turned = (-1) ** np.indices((4, 4)).sum(axis=0).ravel() if sign_rule == "marshall" else np.ones(16)
    for ups in itertools.islice(itertools.combinations(range(16), 9), 0, None, 2000):
        lowered = np.where(np.isin(range(16), ups), 1, -1) - 2 * np.eye(16, dtype=int)[list(ups)]
        assert abs(turned[list(ups)] @ at(lowered)) < 1e-12
    assert len(setup.template(Phase(symmetry="space_group")).apply.symmetries) == 32


def test_a_projected_rvb_has_derivatives_where_one_image_vanishes():
    system = setup_of("{name: j1j2, size: [4, 4]}", "{name: rvb}").system
    setup = Setup(system, RVB(side=4, period=1, marshall=False), mixed=False)
    bare, psi = setup.template(), setup.template(Phase(symmetry="space_group"))
    states, project = np.asarray(setup.system.hilbert.all_states()), jax.jit(psi.apply)
    nodes = states[np.isinf(jax.jit(bare.apply)(bare.variables, states))]
    x = nodes[np.argmax(project(psi.variables, nodes).real)]
    start, direction = psi.coordinates, np.random.default_rng(0).normal(size=psi.n_parameters)

    def along(t):
        return project(psi.at(start + t * direction).variables, x).real

    np.testing.assert_allclose(jax.jit(jax.grad(along))(0.0), (along(1e-6) - along(-1e-6)) / 2e-6, rtol=1e-6)


def test_an_rvbs_derivatives_can_be_spread_over_devices_as_netket_does():
    _, psi, x = rvb_and_samples("none", Phase())

    def slopes(variables, x):
        return jax.jvp(lambda at: psi.apply(at, x).real, [variables], [variables])[1]

    spread = jax.shard_map(slopes, in_specs=(jax.P(), jax.P("S")), out_specs=jax.P("S"))  # NetKet's mesh
    assert jax.eval_shape(spread, psi.variables, x).shape == (len(x),)


def rvb_and_samples(sign_rule, phase):
    setup = setup_of(f"{{name: j1j2, size: [4, 4], sign_rule: {sign_rule}}}", "{name: rvb}")
    psi, rng = setup.template(phase), np.random.default_rng(0)
    x = rng.permuted(np.tile(np.int8([-1, 1]), (4, 8)), axis=1)
    return setup, psi.at(psi.coordinates + 0.05 * rng.normal(size=psi.n_parameters)), x


@pytest.mark.parametrize(
    ("system", "model", "words"),
    [
        ("{name: j1j2, size: [4, 6]}", "{name: rvb}", "equal sides"),
        ("{name: j1j2, size: [4, 4], periodic: false}", "{name: gcnn}", "periodic"),
        ("{name: heisenberg, lattice: triangular, size: [6, 6]}", "{name: gcnn}", "square"),
        ("{name: hubbard, size: [4, 4], electrons: [5, 5]}", "{name: rvb}", "spin Hamiltonian"),
        ("{name: tfim, size: [4, 4], field: [1, 2]}", "{name: gcnn}", "one spin Hamiltonian"),
        ("{name: tfim, size: [4, 4], field: 1}", "{name: rvb}", "Heisenberg"),
        ("{name: j1j2, size: [4, 4]}", "{name: rvb, period: 3}", "divide"),
        ("{name: j1j2, size: [4, 4]}", "{name: gcnn, kernels: [4, 3]}", "odd"),
        ("{name: j1j2, size: [4, 4]}", "{name: gcnn, features: [2]}", "one side for each"),
    ],
)
def test_what_does_not_fit_is_refused(system, model, words):
    assert words in command("plan", "tfim-train", f"system={system}", f"model={model}", code=2)
