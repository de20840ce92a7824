"""A projected state as an MCState, and the guide."""

import re
from pathlib import Path

import jax
import netket as nk
import numpy as np
import optax
import pytest
from commands import TINY, last_metrics
from flax import serialization
from loading import SMALL, perform, summed_energy
from tiers import long

import srlab

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("projected"))
        perform(TINY, *SMALL, "compute.precision=mixed", "train.ramp=[{start: 2, symmetry: translations}]")
        yield last_metrics("evaluate")


def test_each_checkpoint_has_the_projection_of_its_phase(endpoint):
    run, before = srlab.load("tiny"), srlab.load("tiny", step=2).state
    assert summed_energy(run) == pytest.approx(endpoint["summed_energy"], abs=1e-5)  # in mixed precision
    images = np.array([np.roll([1, 1, -1, 1, -1, -1], shift) for shift in range(6)])
    logs = run.state.log_value(images)
    assert logs.dtype == np.float64 and isinstance(before.model, nk.models.RBM)
    by_hand = np.exp(before.model.apply(run.state.variables, images)).sum()
    np.testing.assert_allclose(np.exp(logs), by_hand, rtol=1e-12)


@pytest.mark.parametrize("driver", [long("netket"), "srlab"])
def test_training_goes_on(endpoint, driver):
    run = srlab.load("tiny")
    state, before, optimizer = run.state, summed_energy(run), optax.sgd(0.02)
    state.n_samples, state.chunk_size = 256, 32
    if driver == "netket":
        nk.driver.VMC_SR(run.hamiltonian, optimizer, variational_state=state, diag_shift=0.01).run(3)
    else:
        srlab.VMC(run.hamiltonian, optimizer, variational_state=state, rule=srlab.SR(shift=0.01)).run(3)
    assert summed_energy(run) < before
    restored = serialization.from_bytes(srlab.load("tiny").state, serialization.to_bytes(state))
    np.testing.assert_array_equal(restored.samples, state.samples)
    np.testing.assert_array_equal(restored.to_array(), state.to_array())


def test_the_network_never_sees_many_configurations_at_once(endpoint):
    rows = []

    class Watched(nk.models.RBM):
        def __call__(self, inputs):
            jax.debug.callback(lambda: rows.append(len(inputs)))  # not when only shapes are traced
            return super().__call__(inputs)

    run = srlab.load("tiny", model=Watched(alpha=1))
    run.state.n_samples, run.state.n_discard_per_chain = 512, 0
    run.state.sampler = run.state.sampler.replace(n_chains=512)
    run.state.expect(run.hamiltonian).mean.block_until_ready()
    assert 512 < max(rows) <= 1024


def test_32_bit_mode_is_refused_and_left_alone(endpoint):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="32-bit mode"):
            srlab.load("tiny").state  # noqa: B018
        assert not jax.config.jax_enable_x64


@pytest.mark.soak
def test_the_guide(folder):
    tiny = "model={name: vit, depth: 1, width: 2, heads: 1, expansion: 1}"
    schedule = "train={steps: 1, warmup: 0, ramp: [{symmetry: translations}]}"
    perform("j1j2-train", tiny, schedule, "sampling.n_samples=256", "evaluation={n_samples: 64, burn_in: 1}")
    page, scope = (Path(__file__).parents[2] / "docs" / "results.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), scope)
    scope["plt"].close(scope["figure"])
    assert Path("structure-factor.png").stat().st_size > 10_000
    assert np.all(np.abs(scope["means"] - scope["summed"]) <= 4 * np.nan_to_num(scope["errors"]) + 1e-12)
    assert scope["energies"][0] / 4 == pytest.approx(-8.4579, abs=1e-4)
    hilbert, ground = scope["state"].hilbert, scope["vectors"][:, 0]
    z = [nk.operator.spin.sigmaz(hilbert, site).to_sparse() / 2 for site in range(16)]
    for (qx, qy), value in zip(scope["path"], scope["exact"], strict=True):
        wave = sum(1j ** (qx * (j // 4) + qy * (j % 4)) * (z[j] @ ground) for j in range(16))
        assert value == pytest.approx(np.vdot(wave, wave).real / 16, abs=1e-10)
