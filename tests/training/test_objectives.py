"""Another objective needs only its target: the regression, the rules and the step stay as they are."""

import netket as nk
import numpy as np
import pytest
from numerics import BUDGET, centred, chains, rbm, rbm_jacobian, ridge, system

import srlab
from srlab.training.engine import Engine, TrainingState
from srlab.training.objectives import Evolution


def test_another_target_gives_the_dense_solve_of_that_target():
    psi = rbm(is_complex=True)
    proposal = Engine(srlab.SR(shift=1e-2), BUDGET, Evolution()).propose(
        TrainingState(0, psi, chains(64), {})
    )
    x = proposal.report.batch.flat_inputs
    state = nk.vqs.FullSumState(system().hilbert, apply_fun=psi.apply, variables=psi.variables)
    vector, rows = np.asarray(state.to_array()), np.asarray(system().hilbert.states_to_numbers(x))
    a, y = centred(rbm_jacobian(psi, x)) / 8, centred(1j * (system().sparse @ vector / vector)[rows]) / 8
    expected = ridge(np.vstack([a.real, a.imag]), np.concatenate([y.real, y.imag]), 1e-2)
    np.testing.assert_allclose(proposal.update.direction, expected, atol=1e-9)


@pytest.mark.parametrize("rule", [srlab.AutoSR(), srlab.MARCH(), srlab.SPRING(max_step=0.1)], ids=repr)
def test_a_rule_that_rescales_or_clips_cannot_follow_a_state_in_time(rule):
    with pytest.raises(ValueError, match=f"{type(rule).__name__} suits only 'minimum', not 'evolution'"):
        Engine(rule, BUDGET, Evolution())
