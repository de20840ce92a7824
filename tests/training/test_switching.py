"""Scripts written for `netket.driver.VMC_SR`, each run a second time with only that class renamed."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx
from states import GRAPH, ISING, RBM, SGD, SPINS, WIDE, flat, state
from tiers import long

import srlab

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

COMPLEX = nk.models.RBM(param_dtype=complex, kernel_init=WIDE)
EXACT = nk.sampler.ExactSampler(SPINS)
TWISTED = ISING + 0.3 * nk.operator.spin.sigmay(SPINS, 0)
DECAY, RISE = optax.linear_schedule(1e-1, 1e-2, 3), optax.linear_schedule(0.2, 0.8, 3)
DENSE_KERNEL = {"use_ntk": True, "on_the_fly": False}
SCRIPTS = {}


class Phased(nn.Module):
    """Real parameters and a complex output."""

    @nn.compact
    def __call__(self, x):
        y = jnp.tanh(nn.Dense(6, param_dtype=float, kernel_init=WIDE)(x))
        return y[..., :3].sum(-1) + 1j * y[..., 3:].sum(-1)


class Squeezing(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(6, 1, param_dtype=float, kernel_init=WIDE, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return jnp.tanh(self.layer(x)).squeeze()


def rough(matrix, rhs):
    """Too rough to pass for an exact solver, so its answer depends on the system that it is given."""
    return jax.scipy.sparse.linalg.cg(matrix, rhs, maxiter=3)


def rough_with_target(matrix, rhs, dv=None):
    return rough(matrix, rhs)[0], {"target": dv @ dv, "side": len(matrix)}


def script(function):
    SCRIPTS[function.__name__.replace("_", " ")] = function
    return function


def plain(name, make_state=state, hamiltonian=ISING, **keywords):
    def three_steps(VMC_SR, log):
        driver = VMC_SR(hamiltonian, SGD, variational_state=make_state(), **{"diag_shift": 0.01} | keywords)
        driver.run(n_iter=3, out=log)
        return driver

    SCRIPTS[name] = three_steps


plain("the defaults")
plain("schedules", diag_shift=DECAY, momentum=RISE, proj_reg=RISE, **DENSE_KERNEL)
plain("a rough solver on the kernel", linear_solver=rough, momentum=0.8, proj_reg=1.0, **DENSE_KERNEL)
plain("a rough solver on S", linear_solver_fn=rough_with_target, momentum=0.8, use_ntk=False)
plain("a squared operator", hamiltonian=nk.operator.Squared(ISING), diag_shift=10.0)
plain("a NumPy sampler", lambda: state(sampler=nk.sampler.MetropolisLocalNumpy(SPINS)))
plain(
    "complex parameters", lambda: state(COMPLEX, EXACT), TWISTED, momentum=0.8, proj_reg=1.0, chunk_size_bwd=8
)
plain(
    "a phase",
    lambda: state(Phased(), EXACT),
    TWISTED,
    mode="complex",
    momentum=0.8,
    proj_reg=1.0,
    **DENSE_KERNEL,
)
plain("a phase left out", lambda: state(Phased(), EXACT), TWISTED, mode="real", momentum=0.8, proj_reg=1.0)
plain("a full sum", lambda: nk.vqs.FullSumState(SPINS, COMPLEX, seed=0), TWISTED, momentum=0.8)
plain("an nnx model that squeezes", lambda: state(Squeezing(), EXACT))


@script
def a_solver_that_reports(VMC_SR, log):
    solver = nk.optimizer.solver.pinv_smooth(rtol=1e-2, rtol_smooth=1e-2)
    driver = VMC_SR(
        TWISTED,
        SGD,
        variational_state=state(Phased(), EXACT),
        diag_shift=0.01,
        linear_solver=solver,
        **DENSE_KERNEL,
    )
    driver.run(3, log)
    return driver


@script
def settings_changed_between_runs(VMC_SR, log):
    driver = VMC_SR(
        ISING, SGD, variational_state=state(), diag_shift=0.1, momentum=0.5, proj_reg=0.5, **DENSE_KERNEL
    )
    driver.run(2, log)
    driver.diag_shift, driver.momentum, driver.proj_reg = driver.diag_shift / 10, 0.8, 1.0
    driver._ham = nk.operator.Ising(SPINS, GRAPH, h=0.5)
    driver.optimizer = optax.sgd(0.01, momentum=0.5)
    driver.run(2, log)
    return driver


@script
def observables_and_callbacks(VMC_SR, log):
    def anneal(step, log_data, driver):
        log_data["shift"] = driver.diag_shift = driver.diag_shift / 2
        return step < 3

    driver = VMC_SR(ISING, SGD, variational_state=state(), diag_shift=0.1)
    driver.run(9, log, obs={"H": ISING}, step_size=2, callback=[anneal, nk.callbacks.AutoChunkSize()])
    log(9, {"H": driver.estimate(ISING)})
    return driver


@script
def an_equinox_model(VMC_SR, log):
    eqx = pytest.importorskip("equinox")

    class Net(eqx.Module):
        layer: eqx.nn.Linear

        def __call__(self, x):
            return jnp.tanh(jax.vmap(self.layer)(x)).sum(-1)

    vstate = state(Net(eqx.nn.Linear(6, 2, key=jax.random.key(0))), EXACT)
    driver = VMC_SR(ISING, SGD, variational_state=vstate, diag_shift=0.01)
    driver.run(3, log)
    return driver


@script
def a_bare_function_summed_in_full(VMC_SR, log):
    vstate = nk.vqs.FullSumState(SPINS, apply_fun=RBM.apply, variables=state().variables)
    driver = VMC_SR(nk.operator.Squared(ISING), SGD, variational_state=vstate, diag_shift=10.0)
    driver.run(3, log)
    return driver


@script
def bosons(VMC_SR, log):
    space = nk.hilbert.Fock(n_max=2, N=4, n_particles=4)
    hamiltonian = nk.operator.BoseHubbardNumba(space, nk.graph.Chain(4), U=2.0, J=1.0)
    vstate = state(sampler=nk.sampler.ExactSampler(space), n_samples=128)
    driver = VMC_SR(hamiltonian, SGD, variational_state=vstate, diag_shift=0.01)
    driver.run(3, log)
    return driver


@script
def fermions_with_signs(VMC_SR, log):
    space = nk.hilbert.SpinOrbitalFermions(6, n_fermions=3)
    c, dagger, number = (getattr(nk.operator.fermion, name) for name in ("destroy", "create", "number"))
    hops = sum(dagger(space, i) @ c(space, j) + dagger(space, j) @ c(space, i) for i, j in GRAPH.edges())
    hamiltonian = 2 * sum(number(space, i) @ number(space, j) for i, j in GRAPH.edges()) - hops
    vstate = state(nk.models.Slater2nd(space), nk.sampler.MetropolisFermionHop(space, graph=GRAPH))
    driver = VMC_SR(hamiltonian, SGD, variational_state=vstate, diag_shift=0.01, mode="real")
    driver.run(3, log)
    return driver


@script
def a_particle_in_a_trap(VMC_SR, log):
    space = nk.experimental.hilbert.Particle(N=1, geometry=nk.experimental.geometry.FreeSpace(d=2))
    hamiltonian = nk.operator.KineticEnergy(space, mass=1.0) + nk.operator.PotentialEnergy(space, trap)
    vstate = state(nk.models.Gaussian(), nk.sampler.MetropolisGaussian(space, sigma=0.5))
    driver = VMC_SR(hamiltonian, optax.sgd(1e-3), variational_state=vstate, diag_shift=0.1)
    driver.run(3, log)
    return driver


def trap(x):
    return x @ x / 2


def numbers(tree, path=()):
    """A log's histories by their path."""
    tree = tree.to_dict() if hasattr(tree, "to_dict") else tree
    if not isinstance(tree, dict):
        return {path: np.asarray(tree, complex)}
    return {key: value for name in tree for key, value in numbers(tree[name], (*path, name)).items()}


@pytest.mark.parametrize(
    "name",
    [long(name) if name.startswith(("bosons", "fermions", "a particle")) else name for name in SCRIPTS],
)
def test_a_script_gives_the_same_with_the_class_renamed(name):
    logs = nk.logging.RuntimeLog(), nk.logging.RuntimeLog()
    with jax.default_matmul_precision(
        "highest"
    ):  # no number changes on a CPU, and the two runs share their compiled sampler
        theirs, ours = map(SCRIPTS[name], (nk.driver.VMC_SR, srlab.VMC), logs)
    np.testing.assert_allclose(flat(ours.state), flat(theirs.state), atol=1e-8, rtol=0, equal_nan=False)
    assert logs[1]["sr"]["update_norm"].values.min() > 1e-2
    expected, found = (numbers(log.data) for log in logs)
    for key in expected:
        if key[0] != "wallclock":
            np.testing.assert_allclose(found[key], expected[key], atol=1e-8, rtol=1e-8, err_msg=str(key))
    assert {key[0] for key in found} - {key[0] for key in expected} <= {"sr", "info"}
    for attribute in (
        "step_count",
        "diag_shift",
        "momentum",
        "proj_reg",
        "use_ntk",
        "on_the_fly",
        "chunk_size_bwd",
    ):
        assert getattr(ours, attribute) == getattr(theirs, attribute), attribute
    assert ours.mode == theirs.mode
