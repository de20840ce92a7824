import jax
import numpy as np
from flax import linen as nn
from states import LOCAL, driver, state

import srlab
from srlab.compute.timing import Stopwatch
from srlab.sampling.batch import MAIN, candidate


class Single(nn.Module):
    """As a user writes it: float32, with no word on precision."""

    @nn.compact
    def __call__(self, x):
        return nn.tanh(nn.Dense(2)(x.astype(np.float32))).sum(axis=-1)


def test_every_stream_samples_in_true_float32(monkeypatch):
    programs = []

    def lower_only(sampler, model, variables, *, state, chain_length):
        sample = jax.jit(lambda v, s: original(sampler, model, v, state=s, chain_length=chain_length))
        programs.append(sample.lower(variables, state).as_text())
        return np.ones((sampler.n_chains, chain_length, 6), np.int8), state

    original = type(LOCAL).sample
    monkeypatch.setattr(type(LOCAL), "sample", lower_only)
    monkeypatch.setattr("srlab.sampling.state.local_energies", lambda psi, x, operator: np.zeros(len(x)))
    vstate = state(Single(), n_samples=16 * 20, n_discard_per_chain=0)
    source = driver(vstate, rule=srlab.BaggedSR(k=2))._source
    for stream in (MAIN, candidate(1)):
        source.draw(source.wavefunction(), stream, Stopwatch())
    vstate.sample()  # outside srlab
    products = [[line for line in text.splitlines() if "dot_general" in line] for text in programs]
    assert [{"HIGHEST" in line for line in lines} for lines in products] == [{True}] * 3 + [{False}]
