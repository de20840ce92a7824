"""What the tests of `srlab.load` and `train.init` share."""

import netket as nk
import numpy as np

from srlab.experiments.catalog import load
from srlab.experiments.runner import experiment
from srlab.stages.saved import Saved
from srlab.store.run import Run

SMALL = ("experiment=train", "system.field=1.0", "compute.precision=double", "train.steps=4")
SMALL += ("train.checkpoint_every=2", "sampling.global_flips=true")

FACTORIES = """
import netket as nk
import srlab
from flax import nnx


class Net(nnx.Module):
    def __init__(self, sites, hidden):
        self.layer = nnx.Linear(sites, hidden, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return nk.nn.activation.log_cosh(0.3 * self.layer(x)).sum(axis=-1)


def system():
    return nk.operator.Ising(nk.hilbert.Spin(0.5, 6), nk.graph.Chain(6), h=1.0)


def model(hilbert):
    return Net(hilbert.size, 2)


def rule():
    return srlab.SR(shift=1e-2)
"""


def perform(source, *overrides):
    """Runs it without a report. Returns the ids of its runs by role, and its own as `parent`."""
    with experiment(load(source, overrides)) as context:
        records = Run(context.store, context.parent).load()["records"]
    return {record["role"]: record["run_id"] for record in records} | {"parent": context.parent}


def checkpoint(store, run_id, step):
    return Saved(store, run_id).checkpoints.load(step)


def summed_energy(run):
    vector = np.asarray(run.state.to_array())
    return np.vdot(vector, run.hamiltonian.to_sparse() @ vector).real


def last(store, stage):
    return store.tagged("srlab.stage", stage)[-1]


def interrupt(monkeypatch, step, error=KeyboardInterrupt):
    from srlab.stages.train_loop import TrainingLoop

    advance = TrainingLoop._advance

    def failing(self, now):
        if now.step == step:
            raise error
        return advance(self, now)

    monkeypatch.setattr(TrainingLoop, "_advance", failing)


def twelve_weights(_hilbert):
    """A model with the shapes of the one in FACTORIES."""
    return nk.models.RBM(alpha=2 / 6, use_hidden_bias=False, use_visible_bias=False)
