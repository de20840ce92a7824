import jax
import netket as nk
import numpy as np
import pytest
from flax import linen as nn
from states import LOCAL, SPINS, driver, state

import srlab
from srlab.sampling.batch import MAIN, candidate


@pytest.mark.parametrize("sampler", [LOCAL, nk.sampler.ExactSampler(SPINS)], ids=["metropolis", "exact"])
def test_every_stream_samples_in_true_float32(sampler):
    seen = set()

    class Single(nn.Module):
        """As a user writes it: float32, with no word on precision."""

        @nn.compact
        def __call__(self, x):
            seen.add(jax.config.jax_default_matmul_precision)
            return nn.tanh(nn.Dense(2)(x.astype(np.float32))).sum(axis=-1)

    live = driver(state(Single(), sampler), rule=srlab.BaggedSR(k=2))
    seen.clear()
    for stream in (MAIN, candidate(1)):
        live._sampler.sample(live._wavefunction(), stream)
        assert seen == {"highest"}
