"""Guided chains against exact distributions."""

import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from commands import TINY, arrays, checkpoints, energies, run_here, stop_at
from scipy.stats import chisquare
from setups import setup_of

from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.physics.lattice import translations
from srlab.physics.system import System
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.guide import Guide
from srlab.sampling.guided_chains import GuidedChains, guide_for
from srlab.sampling.moves import USUAL
from srlab.sampling.wavefunction import Wavefunction

SYSTEMS = [
    ("{name: tfim, size: [5], field: 1}", False),
    ("{name: heisenberg, lattice: chain, size: [6]}", True),
    ("{name: hubbard, size: [2, 2], electrons: [2, 1]}", True),
]
GUIDED = ["experiment=train", "system.field=1", "sampling.guided_passes=3", "train.steps=6"]


def sampled(system, logs, n, sweeps, has_translations=True):
    """The numbers of n samples of the state with these logarithms, and the guide's weights."""
    states, bits = np.asarray(system.hilbert.all_states()), 2 ** np.arange(system.hilbert.size)
    numbers = np.zeros(2 * bits[-1], int)
    numbers[(states > 0) @ bits] = np.arange(len(states))

    def apply(variables, x):
        return variables["params"][jnp.asarray(numbers)[(x > 0) @ bits]]

    psi = Wavefunction.create(apply, {"params": jnp.asarray(logs)}, states, chunk=n)
    chains = GuidedChains(Chains(system, Layout(n), 0), guide_for(system, USUAL, has_translations), 6, None)
    samples, _ = chains._advance(psi, states[np.arange(n) % len(states)], 0, np.array([sweeps]))
    return numbers[(samples[:, 0] > 0) @ bits], chains.weights


def test_a_walk_reports_the_change_of_the_guides_density():
    rng, n = np.random.default_rng(0), 7
    guide = Guide.under(np.arange(n)[None], np.argwhere(np.tri(n)))  # every swap and every flip
    weights, signs = 0.3 * rng.normal(size=len(guide.flat)), rng.choice(np.int8([-1, 1]), (50, n))
    couplings = weights[guide.classes]

    def log_density(s):
        return s @ couplings.diagonal() + np.einsum("ci,ij,cj->c", s, np.triu(couplings, 1), s)

    ends, changes = guide.walk(weights, signs, rng)
    assert (ends != signs).any(axis=1).mean() > 0.5
    np.testing.assert_allclose(changes, log_density(ends) - log_density(signs), atol=1e-12)


def test_translations_leave_a_class_for_each_distance():
    classes = Guide.under(translations((6,)), np.zeros((1, 2), int)).classes
    apart = abs(np.arange(6) - np.arange(6)[:, None])
    np.testing.assert_array_equal(classes, np.minimum(apart, 6 - apart))


@pytest.mark.parametrize(("section", "has_translations"), SYSTEMS)
def test_a_state_that_no_guide_fits_is_sampled_exactly(section, has_translations):
    system, rng = setup_of(section, "{name: rbm}").system, np.random.default_rng(0)
    states = np.asarray(system.hilbert.all_states())
    is_up = states == states.max()
    logs = 0.3 * (is_up == np.roll(is_up, 1, axis=1)).sum(axis=1) + 0.3 * rng.normal(size=len(states))
    logs[3] = -np.inf
    counts = np.bincount(sampled(system, logs, 4000, 4, has_translations)[0], minlength=len(states))
    expected = np.delete(np.exp(2 * logs), 3)
    assert counts[3] == 0
    assert chisquare(np.delete(counts, 3), 4000 * expected / expected.sum()).pvalue > 1e-3


def test_the_guide_learns_a_state_of_its_own_form():
    system = setup_of("{name: tfim, size: [8], field: 1}", "{name: rbm}").system
    states = np.asarray(system.hilbert.all_states())
    logs = (0.2 * states * np.roll(states, 1, axis=1) - 0.1 * states * np.roll(states, 3, axis=1)).sum(axis=1)
    np.testing.assert_allclose(sampled(system, logs, 64, 20)[1], [0, 0.4, 0, -0.2, 0], atol=1e-3)


@pytest.mark.slow
def test_a_resumed_run_is_the_same_run(tmp_path, monkeypatch):
    whole, stopped = tmp_path / "whole", tmp_path / "stopped"
    for folder in (whole, stopped):
        folder.mkdir()
        monkeypatch.chdir(folder)
        if folder == stopped:
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                stop_at(patch, 3, KeyboardInterrupt)
                run_here(TINY, *GUIDED)
        run_here(TINY, *GUIDED)
    last = arrays(checkpoints(whole)[-1])
    assert "guide" in last and last == arrays(checkpoints(stopped)[-1])
    assert energies(whole) == energies(stopped)


@pytest.mark.parametrize(
    "other",
    [
        "system.field=[1,2]",
        "sampling.global_flips=true",
        "sampling.sampler={factory: 'netket.sampler:MetropolisLocal'}",
    ],
)
def test_what_it_cannot_be_combined_with_is_refused(other):
    with pytest.raises(InputError, match=r"sampling\.guided_passes"):
        load(TINY, [*GUIDED, other])


def test_more_than_two_states_on_a_site_are_refused():
    bosons = System(nk.operator.LocalOperator(nk.hilbert.Fock(2, 3)))
    with pytest.raises(InputError, match="two states"):
        guide_for(bosons, USUAL, False)
