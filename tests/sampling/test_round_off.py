"""Mixed precision gives way to double where it would give another answer."""

import sys

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pandas as pd
import pytest
from commands import TINY, arrays, checkpoints, run_here, stop_at

import srlab
from srlab.errors import SamplingWarning

pytestmark = pytest.mark.slow

HILBERT = nk.hilbert.Spin(0.5, 6)
H = nk.operator.Ising(HILBERT, nk.graph.Chain(6), h=1.0)


class Product(nn.Module):
    """log(prod(2 cosh)), where the product is scaled out of float32's range, or its logarithm out of its digits."""

    scale: float = 1.0
    offset: float = 0.0

    @nn.compact
    def __call__(self, x):
        hidden = nn.Dense(6, param_dtype=float, kernel_init=nn.initializers.normal(0.3))(x)
        return jnp.log(jnp.prod(self.scale * 2 * jnp.cosh(hidden), axis=-1)) + self.offset


def product(hilbert, **settings):
    return Product(**settings)


def trained(model, precision):
    state = nk.vqs.MCState(nk.sampler.MetropolisLocal(HILBERT), model, n_samples=128, seed=0)
    srlab.VMC(H, optax.sgd(0.02), variational_state=state, diag_shift=0.01, precision=precision).run(
        12, show_progress=False
    )
    return np.asarray(state.to_array())


@pytest.mark.parametrize("model", [Product(scale=1e7), Product(scale=1e-8), Product(offset=1e6)])
def test_a_script_gets_the_result_of_double_precision(model):
    with pytest.warns(SamplingWarning, match="in double precision"):
        mixed = trained(model, "mixed")
    np.testing.assert_allclose(mixed, trained(model, "double"), rtol=1e-9)


def test_a_run_does_too_and_resumes_bit_for_bit(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "products", sys.modules[__name__])
    line = [
        TINY,
        "experiment=train",
        "system.field=1",
        "model={factory: 'products:product', args: {offset: 1e6}}",
    ]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_at(patch, 3, KeyboardInterrupt)
        run_here(*line)
    ends = []
    for precision in ("mixed", "double"):
        _, report = run_here(*line, f"compute.precision={precision}")
        assert ("in double precision" in (report / "index.html").read_text()) == (precision == "mixed")
        ends.append(pd.read_csv(report / "endpoint.csv"))
    pd.testing.assert_frame_equal(*ends)
    assert len({arrays(path)["coordinates"] for path in checkpoints(folder) if path.stem.endswith("8")}) == 1


@pytest.mark.parametrize(("field", "cause"), [(-2.0, "asks for signs"), (2.0, "learning rate")])
def test_a_positive_network_that_fails_on_signs_is_told_so(field, cause):
    state = nk.vqs.MCState(nk.sampler.MetropolisLocal(HILBERT), Product(), n_samples=128, seed=0)
    hamiltonian = nk.operator.Ising(HILBERT, nk.graph.Chain(6), h=field)
    soaring = optax.sgd(optax.piecewise_constant_schedule(0.01, {1: 1e9}))
    with pytest.raises(FloatingPointError, match=cause):
        srlab.VMC(hamiltonian, soaring, variational_state=state, diag_shift=0.01).run(3, show_progress=False)
