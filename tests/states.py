"""One small system for the driver's tests, so that they share compiled code."""

import netket as nk
import numpy as np
import optax
from flax import linen as nn
from jax.flatten_util import ravel_pytree

import srlab

SPINS, GRAPH = nk.hilbert.Spin(0.5, 6), nk.graph.Chain(6)
ISING = nk.operator.Ising(SPINS, GRAPH, h=1.0)
WIDE = nn.initializers.normal(0.1)
RBM = nk.models.RBM(kernel_init=WIDE)
LOCAL = nk.sampler.MetropolisLocal(SPINS)
SGD = optax.sgd(0.02)


def state(model=RBM, sampler=LOCAL, n_samples=32, seed=0, **options):
    # Discarding as many sweeps as are kept compiles one sampler, not two.
    options.setdefault("n_discard_per_chain", None if sampler.is_exact else n_samples // sampler.n_chains)
    return nk.vqs.MCState(sampler, model, n_samples=n_samples, seed=seed, sampler_seed=seed + 1, **options)


def driver(vstate=None, optimizer=SGD, **options):
    return srlab.VMC(ISING, optimizer, variational_state=vstate or state(), **options)


def flat(vstate):
    return np.asarray(ravel_pytree(vstate.parameters)[0])


def run(live, n_steps, **options):
    log = nk.logging.RuntimeLog()
    live.run(n_steps, log, show_progress=False, **options)
    return log
