"""What can be set on a driver, and what is refused."""

import inspect

import netket as nk
import numpy as np
import pytest
from states import ISING, RBM, SGD, SPINS, driver, flat, run, state

import srlab


def full_sum():
    return nk.vqs.FullSumState(SPINS, RBM, seed=0)


def test_every_keyword_and_attribute_of_vmc_sr_is_there():
    theirs, ours = (
        set(inspect.signature(kind.__init__).parameters) for kind in (nk.driver.VMC_SR, srlab.VMC)
    )
    assert theirs <= ours
    assert {name for name in dir(nk.driver.VMC_SR) if not name.startswith("_")} <= set(dir(driver()))


def test_the_keywords_choose_the_rule():
    assert driver().rule == srlab.SR(shift=1e-4) and driver().hamiltonian is ISING
    assert driver(diag_shift=0.1).rule == srlab.SR(shift=0.1)
    live = driver(diag_shift=0.1, momentum=0.5)
    assert live.rule == srlab.SPRING(shift=0.1, momentum=0.5)
    live.momentum = None
    assert live.rule == srlab.SR(shift=0.1) and driver(rule=srlab.AutoSR()).diag_shift is None


@pytest.mark.parametrize(
    ("rule", "batches"),
    [(srlab.AutoSR(), 1), (srlab.BaggedSR(k=3), 3), (srlab.MSSR(shifts=(1, 2), weights="separate_batch"), 3)],
    ids=repr,
)
def test_a_new_rule_continues_as_a_new_driver_would(rule, batches):
    live, vstate = driver(momentum=0.5), state()
    run(live, 1), run(driver(vstate, momentum=0.5), 1)
    fresh = driver(vstate, rule=rule)
    fresh._step_count, fresh._sampler._seed = 1, live._sampler._seed
    live.rule = rule
    assert run(live, 1)["sr"]["batches"].values == run(fresh, 1)["sr"]["batches"].values == [batches]
    np.testing.assert_array_equal(flat(live.state), flat(vstate))


def test_a_new_chunk_size_is_used():
    live = driver()
    live.state.chunk_size = 4
    assert live._wavefunction().chunk == 4


def test_info_says_when_cholesky_was_given_up():
    live = driver(full_sum(), diag_shift=lambda step: [1e-2, 0.0][step])
    assert run(live, 2)["info"]["solver_fallback"].values.tolist() == [False, True]


def test_a_solver_serves_every_batch_of_a_rule():
    def halved(matrix, rhs):
        return nk.optimizer.solver.cholesky(matrix, rhs)[0] / 2

    moves = []
    for solver in (None, halved):
        live = driver(rule=srlab.BaggedSR(shift=0.1, k=2), linear_solver=solver)
        run(live, 1)
        moves.append(flat(live.state) - flat(state()))
    np.testing.assert_allclose(moves[1], moves[0] / 2, atol=1e-12)


def test_autosr_descends_on_a_full_sum():
    energies = run(driver(full_sum(), rule=srlab.AutoSR()), 60)["Energy"].Mean
    assert energies[-1] == pytest.approx(np.linalg.eigvalsh(ISING.to_dense())[0], abs=0.02)


@pytest.mark.filterwarnings("error:.*of the samples count")
def test_a_full_sum_is_not_warned_of_its_uneven_weights():
    vstate = full_sum()
    vstate.parameters = vstate.parameters | {"visible_bias": np.ones(6)}
    assert (np.asarray(vstate.to_array()) ** 4).sum() > 0.5  # under 2 of the 64 states count
    run(driver(vstate, diag_shift=1.0), 1)


class HoldsOut(srlab.Rule):
    def update(self, step, state):
        return srlab.Update(step.held_out().solve(1.0)), state


class Matrixless(nk.operator.AbstractOperator):
    dtype = float


def mutable():
    vstate = state()
    vstate.mutable = "batch_stats"
    return vstate


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: driver(rule=srlab.SR(), diag_shift=0.1), "either rule or diag_shift"),
        (lambda: driver(rule=srlab.SR(), momentum=0.1), "either rule or momentum"),
        (lambda: driver(diag_shift=-1), "diag_shift: must be"),
        (lambda: driver(momentum=1), "momentum: .* below 1"),
        (lambda: run(driver(momentum=lambda step: 2.0), 1), "momentum: .* below 1"),
        (lambda: driver(mode="holomorphic"), "'real' or 'complex'"),
        (lambda: driver(linear_solver="cg"), "linear_solver: must be a function"),
        (lambda: driver(proj_reg="1"), "proj_reg"),
        (lambda: driver(chunk_size_bwd=0), "chunk_size_bwd"),
        (lambda: driver(rule=srlab.SR), "instance"),
        (lambda: driver(memory_gib=0.5), "budget"),
        (lambda: setattr(driver(), "rule", "sr"), "instance"),
        (lambda: setattr(driver(), "hamiltonian", 1.0), "NetKet operator"),
        (lambda: setattr(driver(rule=srlab.MSSR()), "diag_shift", 0.1), "set driver.rule"),
        (lambda: srlab.VMC(ISING.to_dense(), SGD, variational_state=state()), "NetKet operator"),
        (
            lambda: srlab.VMC(nk.operator.spin.sigmax(SPINS * SPINS, 0), SGD, variational_state=state()),
            "acts on",
        ),
        (lambda: driver("a state"), "MCState or FullSumState"),
        (lambda: driver(object.__new__(nk.vqs.MCMixedState)), "pure state"),
        (lambda: driver(mutable()), "mutable"),
        (lambda: driver(state(sampler=nk.sampler.ExactSampler(SPINS, machine_pow=1))), "machine_pow"),
        (lambda: driver(full_sum(), rule=srlab.MSSR()), "no sampling noise"),
        (lambda: run(driver(full_sum(), rule=HoldsOut()), 1), "no sampling noise"),
        (lambda: srlab.diagnose(full_sum(), ISING), "no sampling noise"),
        (lambda: srlab.VMC(Matrixless(SPINS), SGD, variational_state=full_sum()), "sparse matrix"),
    ],
)
def test_what_is_refused_says_why(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
