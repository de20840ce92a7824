"""The default moves sample any constrained space rightly."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from scipy.stats import chisquare
from tiers import long

from srlab.errors import InputError
from srlab.physics.system import system_with
from srlab.sampling.batch import MAIN
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.guided_chains import guide_for
from srlab.sampling.moves import USUAL
from srlab.sampling.wavefunction import Wavefunction

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


class Blockade(nk.hilbert.constraint.DiscreteHilbertConstraint):
    def __call__(self, x):
        return jnp.sum(x * jnp.roll(x, 1, axis=-1), axis=-1) == 0

    def __hash__(self):
        return hash("Blockade")

    def __eq__(self, other):
        return isinstance(other, Blockade)


def layers():
    layer, swap = nk.hilbert.Spin(0.5, 4, total_sz=0), np.eye(4)[[0, 2, 1, 3]]
    return nk.operator.LocalOperator(layer * layer, [swap] * 6, [[i, i + 1] for i in (0, 1, 2, 4, 5, 6)])


def blockade():
    empty, flip = np.diag([1.0, 0]), np.array([[0.0, 1], [1, 0]])
    places = [[(i - 1) % 6, i, (i + 1) % 6] for i in range(6)]
    hilbert = nk.hilbert.Fock(n_max=1, N=6, constraint=Blockade())
    return nk.operator.LocalOperator(hilbert, [np.kron(empty, np.kron(flip, empty))] * 6, places)


def pairs_only():
    """H keeps each site's parity, and has no move at all from some states."""
    hilbert, boson = nk.hilbert.Fock(n_max=2, N=4, n_particles=4), nk.operator.boson
    moves = [boson.create(hilbert, i) @ boson.destroy(hilbert, i + 1) for i in range(3)]
    hop = sum(move @ move for move in moves)
    return hop + hop.T.collect()


def linear(variables, x):
    return x @ variables["params"]


@pytest.mark.parametrize("make", [long(layers), blockade, long(pairs_only)])
def test_chains_from_one_configuration_reach_the_whole_space_with_the_right_weights(make):
    system = system_with(make())
    states = np.asarray(system.hilbert.all_states())
    weights = 0.2 * jax.random.normal(jax.random.key(0), (states.shape[1],))
    psi = Wavefunction.create(linear, {"params": weights}, states)
    batch = Chains(system, Layout(1000, burn_in=60), 0, states[:1]).draw(psi, MAIN)
    counts = (batch.flat_inputs[:, None] == states).all(axis=-1).sum(axis=0)
    expected = np.exp(2 * states @ np.asarray(weights))
    assert counts.sum() == 1000 and chisquare(counts, 1000 * expected / expected.sum()).pvalue > 1e-3
    with pytest.raises(InputError, match="guided_passes"):
        guide_for(system, USUAL, False)
