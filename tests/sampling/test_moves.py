"""The runners' moves: the defaults, and a user's own sampler."""

import sys
import warnings

import netket as nk
import numpy as np
import pandas as pd
import pytest
from commands import TINY, run_here
from tiers import long

import srlab
from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.experiments.runner import plan
from srlab.physics.heisenberg import j1j2
from srlab.sampling.moves import Moves, metropolis

pytestmark = pytest.mark.slow

OWN = """
import netket as nk

def hubbard():
    hilbert = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 1))
    return nk.operator.FermiHubbardJax(hilbert, nk.graph.Chain(4), t=1.0, U=4.0)

def hops(hilbert, n_chains, reach=1):
    return nk.sampler.MetropolisFermionHop(hilbert, graph=nk.graph.Chain(4), d_max=reach, n_chains=n_chains)

def exact(hilbert, n_chains):
    return nk.sampler.ExactSampler(hilbert)

def few(hilbert, n_chains):
    return hops(hilbert, 2)
"""
HUBBARD = [TINY, "experiment=train", "system={factory: 'own_moves:hubbard'}", "evaluation.n_samples=4096"]


@pytest.fixture(autouse=True)
def home(folder, monkeypatch):
    (folder / "own_moves.py").write_text(OWN)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "own_moves", raising=False)


@pytest.mark.parametrize(
    "own", [[], long(["sampling.sampler={factory: 'own_moves:hops', args: {reach: 1}}"])]
)
def test_fermions_are_sampled_rightly_and_without_a_warning(own):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*MetropolisFermionHop")
        _, report = run_here(*HUBBARD, *own)
    end = pd.read_csv(report / "endpoint.csv").iloc[0]
    assert abs(end["energy"] - end["summed_energy"]) < 4 * end["energy_error"]
    if own:
        with pytest.warns(UserWarning, match="usual moves"):
            untrusted = srlab.load("tiny", hamiltonian=sys.modules["own_moves"].hubbard()).state
        assert (
            len(untrusted.sampler.rule.clusters)
            == 12
            != len(srlab.load("tiny", trust=True).state.sampler.rule.clusters)
        )


@pytest.mark.parametrize(
    ("name", "message"),
    [("exact", "not a ExactSampler"), ("few", "the 32 chains"), ("absent", "cannot load")],
)
def test_a_sampler_that_cannot_serve_is_refused_by_the_plan(name, message):
    with pytest.raises(InputError, match=f"sampling.sampler.factory: .*{message}"):
        plan(load(HUBBARD[0], [*HUBBARD[1:], f"sampling.sampler.factory=own_moves:{name}"]))


def test_two_bonds_are_netkets_pairs_at_a_distance_of_two():
    ours = metropolis(j1j2((6, 6)), 2, Moves(two_bonds=True)).rule.clusters
    theirs = nk.sampler.rules.ExchangeRule(graph=nk.graph.Square(6), d_max=2).clusters
    assert sorted(np.sort(ours).tolist()) == sorted(np.sort(theirs).tolist())
