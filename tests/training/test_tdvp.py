"""Evolution in time, against NetKet's driver and the exact state."""

import jax
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from flax import linen as nn
from flax.serialization import from_bytes, to_bytes
from states import GRAPH, ISING, RBM, SPINS, WIDE, flat, state

import srlab
from srlab.sampling.batch import MAIN
from srlab.sampling.flatter_chains import FlatterChains
from srlab.sampling.state import template_of

pytestmark = pytest.mark.slow

COMPLEX = nk.models.RBM(alpha=2, param_dtype=complex, kernel_init=WIDE)
HEUN = nkx.dynamics.Heun(dt=0.01)
DENSE = nk.optimizer.qgt.QGTJacobianDense(holomorphic=True, diag_shift=1e-3)
CHOLESKY = {"qgt": DENSE, "linear_solver": nk.optimizer.solver.cholesky}
X = sum(nk.operator.spin.sigmax(SPINS, i) for i in range(6)).to_jax_operator()


def driven(t):
    return nk.operator.IsingJax(SPINS, GRAPH, h=1 + jnp.sin(3 * t))


def summed():
    return nk.vqs.FullSumState(SPINS, COMPLEX, seed=0)


def run(live, duration, **options):
    log = nk.logging.RuntimeLog()
    live.run(duration, log, show_progress=False, **options)
    return log


def infidelity(vstate, exact):
    return 1 - abs(np.vdot(exact, vstate.to_array())) ** 2 / np.vdot(exact, exact).real


@pytest.mark.parametrize(
    ("operator", "integrator", "options"),
    [
        (ISING, HEUN, {}),
        (driven, nkx.dynamics.RK4(dt=0.02), {"t0": 0.5}),
        (ISING, nkx.dynamics.Euler(dt=0.02), {"propagation_type": "imag"}),
    ],
    ids=["real", "driven", "imaginary"],
)
def test_netkets_solver_and_sr_at_its_shift_both_give_netkets_evolution(operator, integrator, options):
    theirs = nkx.TDVP(operator, state(COMPLEX), integrator, **CHOLESKY, **options)
    expected = run(theirs, 0.04, obs={"X": X})
    for solving in (CHOLESKY, {"rule": srlab.SR(shift=1e-3), "power": 2}):
        ours = srlab.TDVP(operator, state(COMPLEX), integrator, **solving, **options)
        log = run(ours, 0.04, obs={"X": X})
        np.testing.assert_allclose(flat(ours.state), flat(theirs.state), atol=1e-8)
        for key in ("X", "Generator"):
            np.testing.assert_allclose(log[key].Mean, expected[key].Mean, atol=1e-8)
            np.testing.assert_allclose(log[key].iters, expected[key].iters)
        assert ("energy_drift" in log.data) == (not options)


def test_an_adaptive_integrator_takes_netkets_steps_in_the_norm_of_s():
    def times(kind, **solving):
        integrator = nkx.dynamics.RK12(dt=0.05, adaptive=True, atol=0.05, rtol=0.0)
        return run(kind(ISING, summed(), integrator, error_norm="qgt", **solving), 0.02)["t"].values

    qgt = nk.optimizer.qgt.QGTJacobianDense(holomorphic=True, diag_shift=1e-7)
    expected = times(nkx.TDVP, qgt=qgt, linear_solver=nk.optimizer.solver.cholesky)
    assert 0 < expected[1] < 0.05
    np.testing.assert_allclose(times(srlab.TDVP, rule=srlab.SR(shift=1e-7)), expected, rtol=1e-2)


@pytest.mark.parametrize("kind", ["real", "imag"])
def test_a_full_sum_follows_the_exact_state_under_a_driven_field(kind):
    vstate, factor = summed(), -1j if kind == "real" else -1
    start, fixed = np.asarray(vstate.to_array()), np.asarray(driven(0.0).to_dense())
    field = np.asarray(driven(np.pi / 6).to_dense()) - fixed
    exact = scipy.integrate.solve_ivp(
        lambda t, psi: factor * (fixed + np.sin(3 * t) * field) @ psi, (0, 0.05), start, rtol=1e-9, atol=1e-11
    ).y[:, -1]
    moved = infidelity(vstate, exact)
    run(srlab.TDVP(driven, vstate, nkx.dynamics.Heun(dt=0.005), propagation_type=kind), 0.05)
    assert infidelity(vstate, exact) < 1e-3 * moved


def test_the_default_beats_plain_sr_on_few_samples_and_knows_its_error():
    errors = []
    for options in ({}, {"rule": srlab.SR(shift=1e-4), "power": 2}):
        vstate = state(COMPLEX)
        exact = scipy.linalg.expm(-0.4j * np.asarray(ISING.to_dense())) @ vstate.to_array()
        log = run(srlab.TDVP(ISING, vstate, HEUN, **options), 0.4)
        errors.append(infidelity(vstate, exact))
        assert 0.1 < log["infidelity_estimate"].values[-1] / errors[-1] < 10
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("bias", [0.0, 0.4], ids=["flat", "polarised"])
def test_the_power_flattens_as_far_as_leaves_samples_that_count(bias):
    spins, n = nk.hilbert.Spin(0.5, 40), 256
    model = nk.models.RBM(alpha=0.1, visible_bias_init=nn.initializers.constant(bias))
    vstate = state(model, nk.sampler.MetropolisLocal(spins), n)
    field = nk.operator.IsingJax(spins, nk.graph.Chain(40), h=1.0)
    chains, psi = FlatterChains(vstate, field), template_of(vstate)
    weights = [chains.sample(psi, MAIN).probabilities for _ in range(60)][30:]
    share, power = np.mean([1 / (n * w @ w) for w in weights]), chains.save()["power"]
    assert (0.3 < share < 0.55 and power > 1.3) if bias else (share > 0.9 and power == 1)


def test_the_default_finds_the_frequency_of_a_precessing_spin():
    """Slightly tilted spins in a field h precess at 2 h, and a step of Heun's has two stages."""
    field = sum(-1.5 * nk.operator.spin.sigmax(SPINS, i) for i in range(6)).to_jax_operator()
    tilt = nn.initializers.constant(0.02)
    model = nk.models.RBM(
        alpha=0.2, param_dtype=complex, kernel_init=nn.initializers.zeros, visible_bias_init=tilt
    )
    log = run(srlab.TDVP(field, state(model), HEUN), 0.4)
    assert log["sr"]["angle"].values[-1] == pytest.approx(-2 * 1.5 * 0.01 / 2, rel=0.15)


@pytest.mark.parametrize("dt", [0.01, 0.04])
def test_the_default_reaches_the_ground_state_in_imaginary_time(dt):
    vstate, matrix = state(COMPLEX), np.asarray(ISING.to_dense())
    run(srlab.TDVP(ISING, vstate, nkx.dynamics.Euler(dt=dt), propagation_type="imag"), 3.0)
    psi = np.asarray(vstate.to_array())
    assert np.vdot(psi, matrix @ psi).real == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=2e-3)


class Counting(srlab.Rule):
    objectives = ("evolution",)

    def initial_state(self, n_parameters):
        return {"stages": 0}

    def update(self, step, state):
        update = srlab.Update(step.problem().solve(1e-3), notes={"stages": state["stages"]})
        return update, {"stages": state["stages"] + 1}


class Meddler(nk.callbacks.AbstractCallback):
    def on_compute_update_end(self, step, log_data, live):
        live.ode()
        return step == 1 and live._step_attempt == 0


@pytest.mark.parametrize(
    ("integrator", "callback"),
    [(nkx.dynamics.RK12(dt=0.5, adaptive=True, atol=0.5, rtol=0.0), None), (HEUN, Meddler())],
    ids=["by the integrator", "by a callback"],
)
def test_a_rejected_step_leaves_the_rules_state_as_it_was(integrator, callback):
    log = run(srlab.TDVP(ISING, summed(), integrator, rule=Counting()), 0.03, callback=callback)
    counts = log["sr"]["stages"].values
    assert len(counts) > 1 and log["t"].values[1] < 0.5
    np.testing.assert_array_equal(counts, 2 * np.arange(len(counts)))


def test_the_held_out_residual_is_that_of_the_last_velocity_at_the_next_state():
    vstate, dt = summed(), 0.02
    live, before = srlab.TDVP(ISING, vstate, nkx.dynamics.Euler(dt=dt)), vstate.parameters
    run(live, dt)
    velocity = jax.tree.map(lambda new, old: (new - old) / dt, vstate.parameters, before)
    _, change = jax.jvp(
        lambda p: COMPLEX.apply({"params": p}, SPINS.all_states()), (vstate.parameters,), (velocity,)
    )
    psi = np.asarray(vstate.to_array())
    error, weights = change + 1j * (ISING.to_dense() @ psi) / psi, abs(psi) ** 2
    expected = weights @ abs(error - weights @ error) ** 2
    np.testing.assert_allclose(run(live, dt)["held_out_residual"].values[0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"rule": srlab.BaggedSR(k=2)}, CHOLESKY], ids=["default", "bagged", "netket"]
)
def test_a_restored_driver_continues_bit_for_bit(options):
    def make(seed):
        return srlab.TDVP(ISING, state(COMPLEX, seed=seed), HEUN, **options)

    whole = make(0)
    run(whole, 0.02)
    resumed = from_bytes(make(5), to_bytes(whole))
    logs = [run(live, 0.02) for live in (whole, resumed)]
    np.testing.assert_array_equal(flat(resumed.state), flat(whole.state))
    assert resumed.step_count == whole.step_count
    for key in ("t", "held_out_residual", "infidelity_estimate"):
        np.testing.assert_array_equal(*(log[key].values for log in logs))


def test_a_step_that_fails_leaves_the_state_at_the_last_whole_one():
    def broken(t):
        return nk.operator.IsingJax(SPINS, GRAPH, h=np.nan if t > 0.015 else 1.0)

    live, good = (srlab.TDVP(broken, summed(), HEUN) for _ in range(2))
    run(good, 0.01)
    with pytest.raises(FloatingPointError, match="time step"):
        run(live, 0.05)
    np.testing.assert_array_equal(flat(live.state), flat(good.state))


class Signed(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nk.models.RBM()(x) + 1j * np.pi * (x[..., 0] > 0)


@pytest.mark.parametrize("model", [RBM, Signed()], ids=["positive", "fixed signs"])
def test_a_model_without_a_phase_evolves_only_in_imaginary_time(model):
    with pytest.raises(ValueError, match="no parameter moves its phase"):
        srlab.TDVP(ISING, state(model), HEUN)
    live = srlab.TDVP(ISING, nk.vqs.FullSumState(SPINS, model, seed=0), HEUN, propagation_type="imag")
    assert (np.diff(run(live, 0.03)["Generator"].Mean.real) < 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": srlab.AutoSR()}, "AutoSR suits only 'minimum'"),
        ({"rule": srlab.SR(), "qgt": DENSE}, "cannot go with qgt"),
        ({"rule": srlab.MSSR()}, "no sampling noise"),
        ({"ode_solver": 0.01}, "such as Heun"),
        ({"operator": ISING.to_dense()}, "needs a NetKet operator"),
        ({"propagation_type": "complex"}, "propagation_type"),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        srlab.TDVP(**{"operator": ISING, "variational_state": summed(), "ode_solver": HEUN} | options)
