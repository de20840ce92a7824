import flax.linen as nn
import jax
import numpy as np
import pytest

from srlab.experiments.catalog import load
from srlab.experiments.varbench.settings import Race
from srlab.sampling.wavefunction import Wavefunction, default_chunk, log_psi
from srlab.stages.setup import Setup, setup_for

SIDE = 10
SPINS = np.random.default_rng(0).choice([-1.0, 1.0], (37, SIDE**2))


class Convolutional(nn.Module):
    channels: int
    hidden: int = 1

    @nn.compact
    def __call__(self, x):
        x = x.reshape(-1, SIDE, SIDE, 1)
        x = nn.tanh(nn.Conv(self.channels, (3, 3), padding="CIRCULAR", param_dtype=float)(x))
        x = x.reshape(len(x), -1)
        weights = self.param("weights", nn.initializers.normal(0.1), (x.shape[1], self.hidden), float)
        return (x @ nn.tanh(weights)).sum(axis=-1)


def wavefunction(model):
    """Only the shapes of its parameters."""
    return Wavefunction.create(model.apply, jax.eval_shape(model.init, jax.random.key(0), SPINS), SPINS)


@pytest.mark.parametrize(("channels", "rows"), [(1, 128), (16, 64), (32, 32), (64, 16), (512, 16)])
def test_a_wider_convolution_gets_fewer_rows(channels, rows):
    assert wavefunction(Convolutional(channels)).cpu_chunk() == rows


def test_large_weights_do_not_shrink_the_chunk_further():
    assert wavefunction(Convolutional(4, hidden=1024)).cpu_chunk() == default_chunk() // 2


def test_a_small_chunk_gives_the_models_amplitudes():
    model = Convolutional(64)
    psi, rng = wavefunction(model), np.random.default_rng(0)
    psi = psi.with_variables(jax.tree.map(lambda leaf: rng.normal(0, 0.1, leaf.shape), psi.variables))
    found = log_psi(psi.replace(chunk=psi.cpu_chunk()), SPINS)
    np.testing.assert_allclose(found, jax.jit(model.apply)(psi.variables, SPINS), atol=1e-10)


def test_a_configured_model_follows_the_same_rule():
    race = load("varbench", [])
    (problem,) = (problem for problem in race.section(Race).problems if problem.label == "heisenberg-10x10")
    psi = Setup(setup_for(problem.host(race)).system, Convolutional(64), mixed=False).template()
    assert psi.chunk == psi.cpu_chunk() < default_chunk()
