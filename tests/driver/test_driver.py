import copy
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx
from jax.flatten_util import ravel_pytree

import srlab
from srlab.errors import InputError, NumericalError
from srlab.updates.pieces import with_momentum
from srlab.updates.settings import at_step
from srlab.updates.shifts import PAPER_GRID

SPINS, GRAPH = nk.hilbert.Spin(0.5, 6), nk.graph.Chain(6)
ISING = nk.operator.Ising(SPINS, GRAPH, h=1.0)
WIDE = nn.initializers.normal(0.1)


class RealParametersComplexOutput(nn.Module):
    @nn.compact
    def __call__(self, x):
        y = jnp.tanh(nn.Dense(6, param_dtype=float, kernel_init=WIDE)(x))
        return y[..., :3].sum(-1) + 1j * y[..., 3:].sum(-1)


class Nnx(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(6, 8, param_dtype=float, kernel_init=WIDE, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return nk.nn.activation.log_cosh(self.layer(x)).sum(-1)


def state(model=None, sampler=None, n_samples=32, **options):
    model, sampler = model or nk.models.RBM(kernel_init=WIDE), sampler or nk.sampler.MetropolisLocal(SPINS)
    return nk.vqs.MCState(sampler, model, n_samples=n_samples, seed=0, sampler_seed=1, **options)


def bosons():
    space = nk.hilbert.Fock(n_max=2, N=4, n_particles=4)
    hamiltonian = nk.operator.BoseHubbardNumba(space, nk.graph.Chain(4), U=2.0, J=1.0)
    return hamiltonian, state(sampler=nk.sampler.ExactSampler(space), n_samples=128)


def fermions():
    space = nk.hilbert.SpinOrbitalFermions(6, n_fermions=3)
    c, dagger, number = (getattr(nk.operator.fermion, name) for name in ("destroy", "create", "number"))
    hops = sum(dagger(space, i) @ c(space, j) + dagger(space, j) @ c(space, i) for i, j in GRAPH.edges())
    hamiltonian = 2 * sum(number(space, i) @ number(space, j) for i, j in GRAPH.edges()) - hops
    sampler = nk.sampler.MetropolisFermionHop(space, graph=GRAPH)
    return hamiltonian, state(nk.models.Slater2nd(space, param_dtype=complex), sampler)


CASES = {
    "real, P above N": lambda: (ISING, state()),
    "complex, P below N, chunked": lambda: (
        ISING,
        state(nk.models.RBM(param_dtype=complex, kernel_init=WIDE), n_samples=256, chunk_size=32),
    ),
    "real parameters, complex output, exact": lambda: (
        ISING + 0.3 * nk.operator.spin.sigmay(SPINS, 0),
        state(RealParametersComplexOutput(), nk.sampler.ExactSampler(SPINS)),
    ),
    "nnx": lambda: (ISING, state(Nnx())),
    "bosons, numba operator": bosons,
    "fermions": fermions,
}


def flat(vstate):
    return np.asarray(ravel_pytree(vstate.parameters)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("momentum", [None, 0.8], ids=["sr", "spring"])
@pytest.mark.parametrize("case", CASES)
def test_moves_the_parameters_as_netket_does(case, momentum):
    hamiltonian, ours = CASES[case]()
    theirs, before, shift = copy.copy(ours), flat(ours), optax.linear_schedule(1e-2, 1e-3, 3)
    rule = srlab.SR(shift=shift) if momentum is None else srlab.SPRING(shift=shift, momentum=momentum)
    optimizer = optax.sgd(0.02)
    srlab.VMC(hamiltonian, optimizer, variational_state=ours, rule=rule).run(3, show_progress=False)
    options = {"diag_shift": shift, "momentum": momentum, "on_the_fly": False}
    nk.driver.VMC_SR(hamiltonian, optimizer, variational_state=theirs, **options).run(3, show_progress=False)
    assert np.abs(flat(ours) - before).max() > 1e-3
    np.testing.assert_allclose(flat(ours), flat(theirs), atol=1e-8, rtol=0)


class ScheduledMomentum(srlab.SPRING):
    def update(self, step, state):
        problem, momentum = step.problem(), at_step(lambda i: 0.3 * i, step.index)
        direction = with_momentum(problem, self.shift, momentum, state["previous"], problem.target)
        return srlab.Update(direction, self.shift), {"previous": direction}


def three_iterations(matrix, rhs):
    """A solver too rough to pass for an exact one."""
    return jax.scipy.sparse.linalg.cg(matrix, rhs, maxiter=3)


class OwnSolver(srlab.SR):
    def update(self, step, state):
        problem = step.problem()
        shifted = problem.kernel() + self.shift * np.eye(len(problem.target))
        solution, _ = three_iterations(jnp.asarray(shifted), problem.target)
        return srlab.Update(problem.pull_back(solution), self.shift), state


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (ScheduledMomentum(shift=1e-2), {"momentum": lambda i: 0.3 * i}),
        (OwnSolver(shift=1e-2), {"linear_solver": three_iterations}),
        (srlab.SR(shift=1e-2), {"proj_reg": 1.0}),  # it lifts a null space, which contrasts do not have
    ],
    ids=["scheduled momentum", "linear_solver", "proj_reg"],
)
def test_netkets_other_options_can_be_written_as_rules(rule, options):
    ours, theirs, optimizer = state(), state(), optax.sgd(0.02)
    srlab.VMC(ISING, optimizer, variational_state=ours, rule=rule).run(3, show_progress=False)
    options = options | {"diag_shift": 1e-2, "use_ntk": True, "on_the_fly": False}
    nk.driver.VMC_SR(ISING, optimizer, variational_state=theirs, **options).run(3, show_progress=False)
    np.testing.assert_allclose(flat(ours), flat(theirs), atol=1e-8, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [srlab.MSSR(), srlab.AutoSR()], ids=repr)
def test_loggers_callbacks_observables_and_other_optimizers(rule, folder):
    log, vstate = nk.logging.RuntimeLog(), state(Nnx(), n_samples=128)
    driver = srlab.VMC(
        ISING,
        optax.chain(optax.clip_by_global_norm(10), optax.sgd(0.02, momentum=0.3)),
        variational_state=vstate,
        rule=rule,
    )
    observables = {"X": nk.operator.spin.sigmax(SPINS, 0)}
    driver.run(
        90,
        [log, nk.logging.JsonLog("out")],
        observables,
        show_progress=False,
        callback=lambda step, *_: step < 59,
    )
    assert len(log["X"].Mean) == len(log["sr"]["shift_0"].values) == 59
    assert np.mean(log["Energy"].Mean[-10:]).real == pytest.approx(-7.7274, abs=0.1)
    assert "Energy" in json.loads(Path("out.log").read_text())


def test_extra_batches_come_from_their_own_persistent_chains():
    driver = srlab.VMC(ISING, optax.sgd(0.01), variational_state=state(), rule=srlab.BaggedSR(k=3))
    driver.run(1, show_progress=False)
    first = dict(driver._source._copies)
    driver.run(1, show_progress=False)
    assert len(first) == 2 and all(driver._source._copies[stream] is copy for stream, copy in first.items())
    assert len({np.asarray(s.samples).tobytes() for s in [driver.state, *first.values()]}) == 3


def test_a_rule_that_pools_batches_needs_room_for_the_wider_kernel():
    class Wide(srlab.SR):
        n_batches = 1000

    options = {"variational_state": state(nk.models.RBM(alpha=500)), "memory_gib": 1.5}
    srlab.VMC(ISING, optax.sgd(0.1), rule=Wide(), **options)
    Wide.pools_batches = True
    with pytest.raises(InputError, match="kernel needs"):
        srlab.VMC(ISING, optax.sgd(0.1), rule=Wide(), **options)


def test_a_huge_rate_stops_with_the_step_and_the_cause():
    driver = srlab.VMC(ISING, optax.sgd(1e6), variational_state=state())
    with pytest.raises(NumericalError, match=r"step \d+: .*learning rate"):
        driver.run(20, show_progress=False)
    assert np.isfinite(flat(driver.state)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"hamiltonian": ISING.to_dense()}, "discrete"),
        (lambda: {"hamiltonian": nk.operator.spin.sigmax(nk.hilbert.Spin(0.5, 2), 0)}, "acts on"),
        (lambda: {"rule": srlab.SR}, "instance"),
        (lambda: {"memory_gib": 0.5}, "budget"),
        (
            lambda: {"variational_state": state(sampler=nk.sampler.MetropolisLocal(SPINS, machine_pow=1))},
            "machine_pow",
        ),
    ],
)
def test_what_is_not_supported_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        srlab.VMC(
            **{"hamiltonian": ISING, "optimizer": optax.sgd(0.1), "variational_state": state()} | changes()
        )


@pytest.mark.slow
def test_diagnose_leaves_the_state_alone_and_finds_the_energy_variance():
    vstate = state(n_samples=128)
    twin, found = copy.copy(vstate), srlab.diagnose(vstate, ISING, n_validation=20_000)
    np.testing.assert_array_equal(vstate.samples, twin.samples)
    vector, matrix = np.asarray(vstate.to_array()), np.asarray(ISING.to_dense())
    variance = vector @ matrix @ matrix @ vector - (vector @ matrix @ vector) ** 2
    table = found.to_dataframe()
    assert found.no_update_residual == pytest.approx(4 * variance, rel=0.1)
    assert (
        table["shift"].tolist()[-8:] == list(PAPER_GRID)
        and table["shift"][0] < 1e-8  # this batch has next to no noise to filter
        and (table > 0).all().all()
        and found.best_shift == table["shift"][table["residual"].idxmin()]
    )
    assert "no update" in str(found) and len(found.plot().get_legend().get_texts()) == 4
    edge = srlab.diagnose(vstate, ISING, shifts=[10, 100, 1000], n_validation=20_000)
    assert edge.best_shift == 10 and edge.at_edge and "edge" in str(edge)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_diagnose_has_errors_from_independent_samples_but_not_from_one_chain(exact):
    sampler = nk.sampler.ExactSampler(SPINS) if exact else nk.sampler.MetropolisLocal(SPINS, n_chains=1)
    found = srlab.diagnose(state(sampler=sampler), ISING, shifts=[1e-2, 1], repeats=2, n_validation=32)
    table = found.to_dataframe()
    assert (table[["residual", "variance"]] > 0).all().all() and table["leave_out_se"].isna().all() != exact
    assert (table["residual_se"] > 0 if exact else table["residual_se"].isna()).all()
    assert found.plot().has_data()


@pytest.mark.slow
def test_the_guides_examples_run_and_their_run_is_reported(folder):
    from commands import srlab as command

    guide = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text()
    scope = {}
    for example in re.findall(r"```python\n(.*?)```", guide, re.DOTALL):
        exec(example, scope)
    assert scope["vstate"].expect(scope["hamiltonian"]).mean.real == pytest.approx(-12.7849, abs=0.1)
    assert "my-chain" in command(folder, "report") and (folder / "reports/my-chain/training.png").exists()
    assert jax.device_count() == 1
