"""A quick trial of a rule against its contract, on a chain small enough to know exactly."""

import warnings
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import NoReturn

import jax
import netket as nk
import numpy as np
from jaxtyping import Float, Inexact, Real

from srlab.compute.memory import budget_bytes
from srlab.diagnostics.population import state_vector
from srlab.errors import InputError, NumericalError, SamplingWarning
from srlab.physics.networks.adapters import apply_function, initial_variables
from srlab.rules.contract import check_instance, first_state
from srlab.rules.rule import Rule, State
from srlab.rules.settings import check_positive
from srlab.sampling.batch import MAIN, Stream
from srlab.sampling.sampler import Sampler, Samples
from srlab.sampling.wavefunction import Wavefunction
from srlab.training.engine import Engine, Proposal, TrainingState

_SITES, _STEPS = 6, 12


def check_rule(rule: Rule, *, learning_rate: float = 0.01) -> None:
    """Try a rule for a dozen steps on a six-site Ising chain, with a real and a complex RBM.

    It raises a `ValueError` that names the rule and the first of these checks that fails:

    - it returns an `Update` and a state that a checkpoint can hold, and leaves the old state alone;
    - its steps are finite, even at an eigenstate, where a batch has no variance;
    - it draws as many batches as `n_batches` says;
    - a fresh copy repeats each step from the stored state, as resuming needs;
    - the exact energy falls.

    Args:
        rule: an instance, which is left as it was.
        learning_rate: of the plain descent along its direction.

    Example:
        srlab.check_rule(srlab.SPRING(shift=1e-2))
    """
    check_instance(rule)
    check_positive(learning_rate, "learning_rate")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        for dtype in (float, complex):
            _Trial(rule, learning_rate, dtype).run()


@dataclass(frozen=True)
class _Trial:
    rule: Rule
    rate: float
    dtype: type

    def run(self) -> None:
        running, start = deepcopy(self.rule), _network(self.dtype)
        psi, state, drawn = start, first_state(running, start.n_parameters), 0
        for index in range(_STEPS):
            taken = self.step(running, state, psi, _Exact(index))
            if not _agree(taken, self.step(deepcopy(self.rule), state, psi, _Exact(index))):
                self.fail(
                    f"a fresh copy does not repeat step {index} from the stored state, so a resumed run would "
                    "differ. Keep what changes in the state, not on self, and seed random numbers by step.index"
                )
            drawn = max(drawn, sum(stream.purpose == MAIN.purpose for stream in taken.report.batches))
            psi, state = (
                psi.at(psi.coordinates - self.rate * taken.update.direction),
                taken.following.rule_state,
            )
        if drawn != self.rule.n_batches:
            self.fail(f"n_batches is {self.rule.n_batches}, but a step draws {drawn}")
        if not _energy(psi) < _energy(start):
            self.fail(
                f"the energy must fall, but went from {_energy(start):.4f} to {_energy(psi):.4f} in {_STEPS} "
                "steps. The direction is subtracted, so check its sign, or pass another learning_rate"
            )
        self.step(deepcopy(self.rule), first_state(self.rule, psi.n_parameters), psi, _Exact(0, flat=True))

    def step(self, rule: Rule, state: State, psi: Wavefunction, source: "_Exact") -> Proposal:
        def descend(direction: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P"]:
            return -self.rate * direction

        try:
            return Engine(rule, budget_bytes(None)).propose(
                TrainingState(source.index, psi, source, state), descend
            )
        except NumericalError:
            if source.flat:
                self.fail(
                    "the update must be finite at an eigenstate, where the target and each solve are zero"
                )
            self.fail(f"step {source.index} is not finite at a learning_rate of {self.rate:g}")

    def fail(self, cause: str) -> NoReturn:
        kind = "real" if self.dtype is float else "complex"
        raise InputError(f"rule {type(self.rule).__name__}, on a {kind} RBM: {cause}") from None


class _Exact(Sampler):
    """Independent samples that depend only on the step and the stream. `flat` mimics an eigenstate."""

    n_samples = 1024

    def __init__(self, index: int, flat: bool = False) -> None:
        self.index, self.flat, self.hamiltonian = index, flat, _ising()

    def sample(self, psi: Wavefunction, stream: Stream) -> Samples:
        states = _chain()[0]
        vector, rng = state_vector(psi, states), np.random.default_rng(stream.seed(self.index))
        if not np.isfinite(vector).all():
            raise NumericalError("the amplitudes are not finite")
        return Samples(states[rng.choice(len(states), (self.n_samples, 1), p=np.abs(vector) ** 2)])

    def local_energies(
        self, psi: Wavefunction, inputs: Real[np.ndarray, "n sites"]
    ) -> Inexact[np.ndarray, " n"]:
        (states, matrix), rows = _chain(), np.asarray(_ising().hilbert.states_to_numbers(inputs))
        vector = state_vector(psi, states)
        return np.ones(len(rows), vector.dtype) if self.flat else (matrix @ vector)[rows] / vector[rows]


@cache
def _ising() -> nk.operator.DiscreteOperator:
    return nk.operator.Ising(nk.hilbert.Spin(0.5, _SITES), nk.graph.Chain(_SITES), h=1.0)


@cache
def _chain() -> tuple[Real[np.ndarray, "states sites"], Inexact[np.ndarray, "states states"]]:
    return np.asarray(_ising().hilbert.all_states()), np.asarray(_ising().to_dense())


@cache
def _network(dtype: type) -> Wavefunction:
    """Narrow and far from zero, so that S is well conditioned and even a shift of zero trains."""
    wide, states = jax.nn.initializers.normal(0.4), _chain()[0]
    model = nk.models.RBM(alpha=0.5, param_dtype=dtype, kernel_init=wide, hidden_bias_init=wide)
    variables = initial_variables(model, jax.random.key(1), states)
    return Wavefunction.create(apply_function(model), variables, states)


def _energy(psi: Wavefunction) -> float:
    states, matrix = _chain()
    vector = state_vector(psi, states)
    return float(np.vdot(vector, matrix @ vector).real)


def _agree(one: Proposal, other: Proposal) -> bool:
    pairs = [(one.update.direction, other.update.direction)]
    pairs += [(value, other.following.rule_state[name]) for name, value in one.following.rule_state.items()]
    return all(a.shape == b.shape and np.allclose(a, b, atol=1e-12, equal_nan=True) for a, b in pairs)
