"""A script's `orthogonal_to`, as an objective."""

import copy
from collections.abc import Sequence

import netket as nk

from srlab.errors import require
from srlab.physics.system import System
from srlab.sampling.overlap import SAMPLES, STREAM, Reference
from srlab.sampling.state import VariationalState, check_state, template_of
from srlab.sampling.state_samplers import FullSum, StateChains
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.objectives import LowestEnergy, NextLevel, Objective

_KEY = "orthogonal_to"


def frozen_copies(states: Sequence[VariationalState], own: VariationalState) -> tuple[VariationalState, ...]:
    require(
        isinstance(states, list | tuple), _KEY, f"must be a list of states, not a {type(states).__name__}"
    )
    for state in states:
        require(
            isinstance(state, nk.vqs.VariationalState),
            _KEY,
            f"holds a {type(state).__name__}, which is no state",
        )
        check_state(state)
        require(state is not own, _KEY, "holds the state that is trained; make a new one for the next level")
        require(
            state.hilbert == own.hilbert, _KEY, f"holds a state on {state.hilbert}, and not on {own.hilbert}"
        )
    return tuple(map(copy.copy, states))


def objective_above(
    states: Sequence[VariationalState], psi: Wavefunction, hamiltonian: nk.operator.AbstractOperator
) -> Objective:
    if not states:
        return LowestEnergy()
    require(isinstance(hamiltonian, nk.operator.DiscreteOperator), _KEY, "needs a discrete operator")
    cause = "the model is positive, and an excited state has signs; use a complex one, such as param_dtype=complex"
    require(not psi.is_positive, _KEY, cause)
    return NextLevel.above([_reference(state, hamiltonian) for state in states], System(hamiltonian))


def _reference(state: VariationalState, hamiltonian: nk.operator.DiscreteOperator) -> Reference:
    if isinstance(state, nk.vqs.FullSumState):
        return Reference.of(template_of(state), FullSum(state, hamiltonian), sums=True)
    chains = StateChains(state, hamiltonian, leads=False)
    chains.sizes[STREAM] = SAMPLES
    return Reference.of(template_of(state), chains)
