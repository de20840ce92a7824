"""Single precision is true float32, is small beside the noise, and never stands in for double unasked."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax import linen, nnx
from numerics import SITES, regression, system

import srlab
from srlab.compute.timing import Stopwatch
from srlab.config.compute import Compute, Jobs
from srlab.errors import InputError
from srlab.physics.networks.adapters import apply_function, initial_variables
from srlab.physics.networks.vit import ViT
from srlab.physics.tfim import tfim
from srlab.regression import derivatives, sharded
from srlab.sampling import chains, local_energy, wavefunction
from srlab.sampling.batch import MAIN
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.metropolis import Density
from srlab.sampling.moves import Moves, metropolis
from srlab.sampling.statistics import energy
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.launch.jobs import Launcher

X = np.ones((4, SITES), np.int8)


@jax.custom_vjp
def own_product(x, w):
    return x @ w


own_product.defvjp(lambda x, w: (x @ w, (x, w)), lambda saved, g: (g @ saved[1].T, saved[0].T @ g))


class Convolutional(linen.Module):
    """As a user writes it: float32, with no word on precision."""

    product: object = jax.jit(jnp.matmul)

    @linen.compact
    def __call__(self, x):
        h = jnp.tanh(linen.Conv(2, (3,), padding="CIRCULAR")(x[..., None].astype(np.float32))).sum(axis=-2)
        return self.product(h, self.param("w", linen.initializers.ones, (2, 2), np.float32)).sum(axis=-1)


class Linear(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(SITES, 2, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return jnp.tanh(self.layer(x)).sum(axis=-1)


def abstract(model):
    variables = jax.eval_shape(lambda: initial_variables(model, jax.random.key(0), X))
    return Wavefunction.create(apply_function(model), variables, X, mixed=True)


def precisions(function, *arguments):
    """What each product and convolution in the lowered program asks for."""
    lines = function.lower(*arguments).as_text().splitlines()
    products = [line for line in lines if re.search(r"stablehlo\.(dot|convolution)", line)]
    return {"highest" if line.count("HIGHEST") == 2 else "default" for line in products}


def test_jax_alone_leaves_the_precision_to_the_device():
    model = Convolutional()
    assert precisions(jax.jit(model.apply), abstract(model).variables, X) == {"default"}


@pytest.mark.parametrize(
    "model", [partial(ViT, (SITES,), 2, 1, 4, 2, 2, True), Convolutional, Linear], ids=["vit", "linen", "nnx"]
)
def test_every_pass_of_a_network_asks_for_true_float32(model):
    psi = abstract(model())
    bare, p = psi.bare(), psi.n_parameters
    programs = [
        (chains._sample, metropolis(system(), 4), Density(psi), X, 0, np.ones(1, int)),
        (local_energy._from_operators, psi, (system().hamiltonian,), X),
        (wavefunction._tabulate, psi.replace(enumeration=enumerate_space(system().hilbert))),
        (wavefunction.log_psi, bare, X),
        (sharded.matrix, bare, X[:, None], 0, p, np.full(4, 0.25), 0.0, 1.0),
        (derivatives._predict, bare, np.ones((1, p)), X),
        (derivatives._predict, bare, np.ones((5, p)), X),
        (derivatives._pull_back, bare, X, np.ones((4, psi.n_channels, 1))),
    ]
    for program in programs:
        assert precisions(*program) == {"highest"}, program[0]
    assert jax.config.jax_default_matmul_precision is None


def test_a_models_own_derivative_rule_and_the_kernel_do_too():
    psi, a = abstract(Convolutional(own_product)).bare(), np.ones((3, 3), np.float32)
    assert precisions(derivatives.device_rows, psi, X[:, None], 0, psi.n_parameters) == {"highest"}
    for flag in (False, True):
        assert precisions(sharded.add_gram, a, a, flag) == {"highest"}
        assert precisions(sharded.product, a, a, flag) == {"highest"}


@pytest.mark.soak
def test_mixed_precision_is_far_below_the_noise_of_a_trained_state():
    family, model, x = tfim((8,), (0.8, 1.2)), ViT((8,), 2, 1, 8, 2, 2, False), np.ones((2, 9))
    variables = initial_variables(model, jax.random.key(0), x)
    psi = Wavefunction.create(apply_function(model), variables, x, mixed=True)
    source = Chains(family, Layout(128, 1, family.training_fields(64), 1, 10, Moves(global_flips=True)), 0)
    first = batch = source.draw(psi, MAIN, Stopwatch())
    for _ in range(100):
        update = regression(psi, batch).solve([1e-4])[0]
        psi = psi.at(psi.coordinates - 0.01 * update)
        batch = source.draw(psi, MAIN, Stopwatch())

    def error(psi):
        found = local_energy.local_energies(psi, batch.flat_inputs, family.hamiltonian, family.field_term)
        return np.abs(found - batch.local_energies.ravel()).max()

    noise = energy(batch).error
    assert energy(batch).variance < 1e-2 * energy(first).variance
    assert 0 < error(psi.replace(mixed=False)) < 1e-2 * noise
    # Only the parameters at TF32's 11 bits, and the same bound is far exceeded.
    assert error(psi.at(psi.coordinates.astype(np.float16).astype(float))) > 1e-1 * noise


def test_tracked_work_is_refused_in_32_bit_mode(tmp_path):
    physical = system()
    with jax.enable_x64(False):
        with pytest.raises(InputError, match="32-bit mode"):
            Launcher(Jobs(), Compute(), tmp_path).check()
        with pytest.raises(InputError, match="32-bit mode"):
            Chains(physical, Layout(4), 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.soak
def test_a_script_in_32_bit_mode_trains_and_diagnoses():
    with jax.enable_x64(False):
        hilbert = nk.hilbert.Spin(0.5, SITES)
        hamiltonian = nk.operator.IsingJax(hilbert, nk.graph.Chain(SITES), h=1.0)
        sampler, model = nk.sampler.MetropolisLocal(hilbert), nk.models.RBM(param_dtype=np.float32)
        state = nk.vqs.MCState(sampler, model, n_samples=256, seed=0, sampler_seed=0)
        driver = srlab.VMC(hamiltonian, optax.sgd(0.03), variational_state=state, rule=srlab.SR(shift=1e-3))
        driver.run(60, show_progress=False)
        table = srlab.diagnose(state, hamiltonian, shifts=[1e-3, 1e-2], repeats=2, n_validation=256)
        found = complex(state.expect(hamiltonian).mean)
    assert found == pytest.approx(system().exact_energies(None)[0], rel=5e-3)
    assert np.isfinite(table.to_dataframe()["residual"]).all()
