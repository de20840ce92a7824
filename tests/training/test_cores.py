"""The fast paths together, in a script: NetKet's chains and updates, and nothing of theirs left behind."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from flax import nnx
from states import GRAPH, LOCAL, RBM, SGD, SPINS, driver, flat, run, state

import srlab
from srlab.compute import cores
from srlab.regression import layers

pytestmark = pytest.mark.slow
TABLE = jnp.array([0.3, -0.7])
SECTOR = nk.hilbert.Spin(0.5, 6, total_sz=0)


@pytest.fixture(autouse=True)
def always(monkeypatch):
    monkeypatch.setattr("srlab.sampling.state._LEAST_SWEEP", 0)
    monkeypatch.setattr(cores, "_spreads", {})
    monkeypatch.setattr("srlab.compute.hardware.n_cores", lambda: 2)
    monkeypatch.setattr("srlab.compute.cores.n_spare", lambda: len(cores._devices()))
    monkeypatch.setattr("srlab.sampling.state.enumerate_space", lambda *_: None)
    monkeypatch.setattr(layers, "_LEAST_WORK", 0)
    monkeypatch.setattr(layers.Layer, "saving", lambda layer, n_channels: np.inf)


SIGNS = jax.device_put(np.resize([1.0, -1.0], 6), jax.devices()[0])  # a constant on the script's own device


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.tanh(nn.Conv(2, (3,), padding="CIRCULAR", param_dtype=complex)((SIGNS * x)[..., None]))
        return nk.nn.activation.log_cosh(nn.Dense(4, param_dtype=complex)(x.reshape(len(x), -1))).sum(axis=-1)


class Nnx(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(6, 8, param_dtype=float, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return jnp.tanh(self.layer(x)).sum(axis=-1)


class Equinox(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, key=None):
        return jax.vmap(self.network)(x.astype(float))


def script(model):
    hamiltonian = nk.operator.Heisenberg(SECTOR, GRAPH)
    return hamiltonian, state(model, nk.sampler.MetropolisExchange(SECTOR, graph=GRAPH))


@pytest.mark.parametrize(
    "make",
    [Linen, Nnx, lambda: Equinox(eqx.nn.MLP(6, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0)))],
    ids=["linen", "nnx", "equinox"],
)
def test_the_chains_and_updates_are_netkets(make):
    states = []
    for kind in (srlab.VMC, nk.driver.VMC_SR):
        hamiltonian, vstate = script(make())
        live = kind(hamiltonian, SGD, variational_state=vstate, diag_shift=1e-2, momentum=0.5)
        run(live, 3)
        states.append(vstate)
        if kind is srlab.VMC:
            assert cores._spreads and all(cores._spreads.values())
            assert live._wavefunction().cores == 2 and layers.factored_layers(live._wavefunction(), 8)
            held = jax.tree.leaves((hamiltonian, vstate.variables, vstate.sampler, vstate.sampler_state))
            assert {d for x in held if isinstance(x, jax.Array) for d in x.devices()} == set(jax.devices())
    ours, theirs = states
    np.testing.assert_allclose(flat(ours), flat(theirs), atol=1e-10)
    assert ours.sampler_state.acceptance == theirs.sampler_state.acceptance
    np.testing.assert_array_equal(ours._sampler_state_previous.σ, theirs._sampler_state_previous.σ)
    np.testing.assert_array_equal(ours.samples, theirs.samples)


@pytest.mark.parametrize("rule", [srlab.AutoSR(), srlab.MSSR(shifts=(1e-1, 1e-2))], ids=["auto", "mssr"])
def test_other_rules_take_the_same_steps_as_on_the_plain_path(rule, monkeypatch):
    found = []
    for _ in range(2):
        hamiltonian, vstate = script(nk.models.RBM(alpha=2, kernel_init=nn.initializers.normal(0.3)))
        run(srlab.VMC(hamiltonian, SGD, variational_state=vstate, rule=rule), 3)
        found.append(flat(vstate))
        monkeypatch.setattr("srlab.compute.cores.n_spare", lambda: 1)
        monkeypatch.setattr(layers, "_LEAST_WORK", np.inf)
    np.testing.assert_allclose(*found, atol=1e-7)


def test_samples_that_the_state_holds_are_kept_and_a_subclass_samples_for_itself():
    class Counting(nk.vqs.MCState):
        calls = 0

        def sample(self, **options):
            Counting.calls += 1
            return super().sample(**options)

    hamiltonian, plain = script(nk.models.RBM(alpha=2, kernel_init=nn.initializers.normal(0.3)))
    own = Counting(plain.sampler, plain.model, n_samples=32, n_discard_per_chain=2)
    run(srlab.VMC(hamiltonian, SGD, variational_state=own), 2)
    assert Counting.calls == 2
    held = plain.samples
    srlab.VMC(hamiltonian, SGD, variational_state=plain).compute_loss_and_update()
    assert plain.samples is held


class Indexing(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.tanh(nn.Dense(4, param_dtype=float)(TABLE[(x > 0).astype(int)])).sum(axis=-1)


class Chunking(nn.Module):
    @nn.compact
    def __call__(self, x):
        weights = self.param("weights", nn.initializers.normal(0.3), (6, 4), float)
        return nk.jax.apply_chunked(lambda rows: jnp.tanh(rows @ weights).sum(axis=-1), chunk_size=4)(x)


class Drifting(nk.sampler.rules.MetropolisRule):
    """A weakly typed state, which must not promote the float32 spins."""

    def init_state(self, sampler, machine, parameters, key):
        return jnp.array(-1.0)

    def transition(self, sampler, machine, parameters, chains, key, spins):
        flips = jax.random.bernoulli(key, 0.3, spins.shape)
        return jnp.where(flips, chains.rule_state * spins, spins), None


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (Indexing(), LOCAL),
        (Chunking(), LOCAL),
        (RBM, nk.sampler.MetropolisSampler(SPINS, Drifting(), dtype=np.float32)),
    ],
    ids=["an indexed constant", "NetKet's chunks", "a weak type"],
)
def test_what_cannot_be_spread_still_runs_and_says_so(model, sampler, monkeypatch, recwarn):
    found = []
    for _ in range(2):
        vstate = state(model, sampler)
        run(driver(vstate, diag_shift=1e-2), 2)
        assert any("on one core" in str(each.message) for each in recwarn) == (
            not all(cores._spreads.values())
        )
        found.append(flat(vstate))
        monkeypatch.setattr("srlab.compute.cores.n_spare", lambda: 1)
    np.testing.assert_allclose(*found, atol=1e-10)


def test_a_real_error_is_not_hidden(recwarn):
    with pytest.raises(ZeroDivisionError):
        cores.spread("faulty", lambda n: 1 / 0, 2)
    assert cores.spread("sound", lambda n: n, 2) == 2 and not recwarn
    with pytest.raises(ZeroDivisionError):
        cores.spread("sound", lambda n: 1 / (n - 2), 2)
