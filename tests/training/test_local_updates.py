"""A model's local updates give the chains and steps that whole passes do."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from flax import nnx
from states import GRAPH, ISING, LOCAL, SGD, SPINS, flat, run, state

import srlab

pytestmark = pytest.mark.slow
SECTOR = nk.hilbert.Spin(0.5, 6, total_sz=0)
HEISENBERG, EXCHANGE = (
    nk.operator.Heisenberg(SECTOR, GRAPH),
    nk.sampler.MetropolisExchange(SECTOR, graph=GRAPH),
)
MOVES = []


@pytest.fixture(autouse=True)
def as_on_a_large_lattice(monkeypatch):
    monkeypatch.setattr("srlab.sampling.state.enumerate_space", lambda *_: None)
    MOVES.clear()


class Hidden(srlab.LocalUpdates):
    """An RBM that remembers the angles of its hidden units."""

    def __call__(self, x):
        return jnp.log(jnp.cosh(x @ self.weights[...])).sum(axis=-1)

    def remember(self, x):
        return self(x), x @ self.weights[...]

    def move(self, angles, x, sites, values):
        MOVES.append(len(x))
        steps = values - jnp.take_along_axis(x, sites, axis=1)
        moved = angles + (steps[..., None] * self.weights[...][sites]).sum(axis=1)
        return (jnp.cosh(moved) / jnp.cosh(angles)).prod(axis=-1), moved


class Linen(nn.Module, Hidden):
    __call__ = Hidden.__call__

    def setup(self):
        self.weights = self.param("weights", nn.initializers.normal(0.3), (6, 4), float)


class OneSite(Linen):
    n_changed = 1


class Unsure(Linen):
    def move(self, angles, x, sites, values):
        ratio, moved = super().move(angles, x, sites, values)
        return jnp.where(sites[:, 0] == 2, jnp.nan, ratio), jnp.where(sites[:, :1] == 2, jnp.nan, moved)


class Nnx(nnx.Module, Hidden):
    __call__ = Hidden.__call__

    def __init__(self):
        self.weights = nnx.Param(0.3 * jax.random.normal(jax.random.key(0), (6, 4)))


def summed(character_id):
    return nk.nn.blocks.SymmExpSum(Linen(), GRAPH.translation_group(), character_id=character_id)


def trained(kind, model, hamiltonian, sampler):
    vstate = state(model, sampler)
    log = run(kind(hamiltonian, SGD, variational_state=vstate, diag_shift=1e-2), 3)
    return vstate, log["Energy"].Mean


def assert_as_in_netket(make, hamiltonian, sampler):
    found = [trained(kind, make(), hamiltonian, sampler) for kind in (srlab.VMC, nk.driver.VMC_SR)]
    (ours, theirs), energies = zip(*found, strict=True)
    np.testing.assert_array_equal(ours.sampler_state.σ, theirs.sampler_state.σ)
    assert ours.sampler_state.acceptance == theirs.sampler_state.acceptance
    np.testing.assert_allclose(flat(ours), flat(theirs), atol=1e-8)
    assert energies[0].dtype == energies[1].dtype


@pytest.mark.parametrize(
    ("make", "hamiltonian", "sampler"),
    [
        (Unsure, ISING, LOCAL),
        (Nnx, ISING, LOCAL),
        (OneSite, HEISENBERG, EXCHANGE),
        (lambda: summed(None), HEISENBERG, EXCHANGE),
    ],
    ids=["some moves refused", "nnx", "moves too large", "projected"],
)
def test_a_script_gives_netkets_result(make, hamiltonian, sampler):
    assert_as_in_netket(make, hamiltonian, sampler)
    assert any(n % sampler.n_chains == 0 for n in MOVES)


class Edited(Linen):
    def __call__(self, x):
        return 2 * super().__call__(x)


class Forgetful(Linen):
    def move(self, angles, x, sites, values):
        return super().move(angles, x, sites, values)[0], angles


@pytest.mark.parametrize("model", [Edited(), Forgetful()], ids=["another log psi", "a stale memory"])
def test_updates_that_disagree_with_the_model_are_refused_before_the_first_step(model):
    vstate = state(model, nk.sampler.MetropolisLocal(SPINS))
    before = flat(vstate)
    with pytest.raises(ValueError, match="local updates are wrong: `move`"):
        run(srlab.VMC(ISING, SGD, variational_state=vstate), 1)
    np.testing.assert_array_equal(flat(vstate), before)
