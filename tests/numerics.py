"""Small states, and dense references that share no code with srlab's regression."""

from functools import cache
from types import SimpleNamespace

import jax
import netket as nk
import numpy as np

from srlab.physics.networks.adapters import apply_function, initial_variables
from srlab.physics.tfim import tfim
from srlab.regression.workspace import Workspace
from srlab.sampling.batch import MAIN, Batch
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.sampler import Batches
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.engine import step_on

BUDGET = 4 * 2**30
SITES = 6


@cache
def system(family=False):
    return tfim((SITES,), (0.8, 1.2) if family else 1.0)


@cache
def rbm(is_complex=False, family=False, alpha=1, listed=False):
    init = jax.nn.initializers.normal(0.2)
    model = nk.models.RBM(
        alpha=alpha, param_dtype=complex if is_complex else float, kernel_init=init, hidden_bias_init=init
    )
    x = np.ones((2, SITES + family))
    enumeration = enumerate_space(system().hilbert) if listed else None
    variables = initial_variables(model, jax.random.key(1), x)
    return Wavefunction.create(apply_function(model), variables, x, chunk=16, enumeration=enumeration)


def chains(n=32, family=False, seed=0):
    return Chains(system(family), Layout(n, 1, system(family).training_fields(n // 2), 2, 10), seed)


def random_batch(n, groups=1, is_complex=False, seed=0, sites=SITES):
    rng = np.random.default_rng(seed)
    inputs = rng.choice([-1.0, 1.0], (n, 1, sites))
    if groups > 1:
        inputs = np.dstack([inputs, np.repeat(np.linspace(0.8, 1.2, groups), n // groups)[:, None, None]])
    return Batch(
        inputs, rng.normal(size=(n, 1)) + (1j * rng.normal(size=(n, 1)) if is_complex else 0), groups
    )


def rule_step(psi, batch, displacement=np.zeros_like, index=0, budget=BUDGET, **options):
    """A step on one given batch, as a rule sees it."""
    work = Workspace(budget, **options)
    return step_on(
        SimpleNamespace(psi=psi, get={MAIN: batch}.__getitem__), work, index=index, displacement=displacement
    )


def drawing_step(psi, sampler, index=0, displacement=np.zeros_like, budget=BUDGET, **options):
    work = Workspace(budget, **options)
    return step_on(Batches(psi, sampler, work.stopwatch), work, index=index, displacement=displacement)


def regression(psi, batch, **options):
    return rule_step(psi, batch, **options).problem()._regression()


def rbm_vector(psi, x):
    """The RBM's amplitudes by hand."""
    p = jax.tree.map(np.asarray, psi.variables["params"])
    return np.cosh(x @ p["Dense"]["kernel"] + p["Dense"]["bias"]).prod(axis=1) * np.exp(x @ p["visible_bias"])


def rbm_jacobian(psi, x):
    """The RBM's log-derivatives by hand, in real coordinates: (n, P), complex."""
    p = jax.tree.map(np.asarray, psi.variables["params"])
    t = np.tanh(x @ p["Dense"]["kernel"] + p["Dense"]["bias"])
    blocks = [t, (x[:, :, None] * t[:, None]).reshape(len(x), -1), x]
    return np.hstack([part for b in blocks for part in ([b, 1j * b] if psi.is_complex else [b])])


def centred(values, groups=1):
    grouped = values.reshape(groups, -1, *values.shape[1:])
    return (grouped - grouped.mean(axis=1, keepdims=True)).reshape(values.shape)


def dense(psi, batch):
    """Plainly centred, real-stacked features and targets over sqrt(n)."""
    a = centred(rbm_jacobian(psi, batch.flat_inputs.astype(float)), batch.n_groups)
    y = centred(2 * batch.local_energies.ravel(), batch.n_groups)
    if psi.is_complex:
        a, y = np.vstack([a.real, a.imag]), np.concatenate([y.real, y.imag])
    return a / np.sqrt(batch.n_samples), y / np.sqrt(batch.n_samples)


def ridge(a, y, shift):
    return np.linalg.solve(a.T @ a + shift * np.eye(a.shape[1]), a.T @ y)
