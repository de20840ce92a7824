"""Every estimator against NetKet's own operators, and the error bars against exact values."""

import itertools

import jax
import netket as nk
import numpy as np
import pandas as pd
import pytest
from commands import TINY, command, runs
from netket.operator import fermion, spin
from tiers import long

import srlab
from srlab.diagnostics.measuring import summed
from srlab.physics.fermions import hubbard, tv
from srlab.physics.heisenberg import heisenberg, j1j2
from srlab.physics.observables import ESTIMATORS, unmet
from srlab.physics.tfim import tfim

SPINS = [
    "spin_correlations",
    "structure_factor",
    "total_spin",
    "magnetisation",
    "dimer_order",
    "renyi_entropy",
]
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def any_vector(system):
    vector = [1, 1j] @ np.random.default_rng(0).normal(size=(2, system.hilbert.n_states))
    return vector / np.linalg.norm(vector)


def everything(vector, system):
    return summed(
        vector, system, {name: each for name, each in ESTIMATORS.items() if not unmet(each, system)}
    )


def embedded(vector, hilbert, full):
    whole = np.zeros(full.n_states, complex)
    whole[np.asarray(full.states_to_numbers(hilbert.all_states()))] = vector
    return whole


@pytest.mark.parametrize(
    "system", [j1j2((4, 2), sign_rule="marshall", sector=1), tfim((4, 2), 1.0)], ids=["j1j2", "tfim"]
)
def test_spin_estimators_are_the_dense_expectation_values(system):
    vector, full = any_vector(system), nk.hilbert.Spin(0.5, 8)
    found, states = everything(vector, system), np.asarray(system.hilbert.all_states())
    psi = embedded(
        vector * np.exp(1j * (states > 0) @ (system.frame if system.frame is not None else np.zeros(8))),
        system.hilbert,
        full,
    )
    s = np.array(
        [[np.kron(np.kron(np.eye(2**i), p), np.eye(2 ** (7 - i))) / 2 for p in PAULI] for i in range(8)]
    )
    assert np.allclose(spin.sigmaz(full, 1).to_dense(), 2 * s[1, 2])
    x, y = np.divmod(np.arange(8), 2)

    def mean(operator):
        return np.vdot(psi, operator @ psi).real

    def squared(weights, operators):
        return np.linalg.norm(np.tensordot(weights, operators, 1) @ psi) ** 2

    half = psi.reshape(16, 16)
    expected = {
        ("spin_correlations", "2,1"): mean(sum(a @ b for a, b in zip(s[0], s[5], strict=True))),
        ("spin_correlations", "0,0"): 0.75,
        ("structure_factor", "1,1"): squared(np.exp(2j * np.pi * (x / 4 + y / 2)), s[:, 2]) / 8,
        ("total_spin", ""): sum(squared(np.ones(8), s[:, axis]) for axis in range(3)),
        ("magnetisation", "z"): mean(s[:, 2].mean(axis=0)),
        ("magnetisation", "staggered_squared"): squared((-1.0) ** (x + y) / 8, s[:, 2]),
        ("dimer_order", "x"): squared((-1.0) ** x / 8, s[:, 2] @ np.roll(s[:, 2], -2, axis=0)),
        ("renyi_entropy", "4"): -np.log((np.linalg.svdvals(half) ** 4).sum()),
    }
    if system.frame is None:
        expected["magnetisation", "x"] = mean(s[:, 0].mean(axis=0))
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_fermion_estimators_are_those_of_netkets_operators():
    system = hubbard((4,), (2, 1))
    vector, full = any_vector(system), nk.hilbert.SpinOrbitalFermions(4, s=1 / 2)
    found, psi = everything(vector, system), embedded(vector, system.hilbert, full)
    c = {(i, sz): fermion.destroy(full, i, sz=sz).to_dense() for i in range(4) for sz in (1, -1)}

    def spins(i):
        pairs = list(itertools.product(enumerate((1, -1)), repeat=2))
        return [sum(p[a, b] * c[i, s].T @ c[i, t] for (a, s), (b, t) in pairs) / 2 for p in PAULI]

    def mean(operator):
        return np.vdot(psi, operator @ psi).real

    waves = [sum(1j ** (-j) * c[j, sz] for j in range(4)) / 2 for sz in (1, -1)]
    expected = {
        ("density", "1"): mean(sum(c[1, sz].T @ c[1, sz] for sz in (1, -1))),
        ("double_occupancy", ""): mean(sum(c[i, 1].T @ c[i, 1] @ c[i, -1].T @ c[i, -1] for i in range(4)))
        / 4,
        ("momentum_distribution", "1"): mean(sum(each.conj().T @ each for each in waves)),
        ("spin_correlations", "2"): mean(sum(a @ b for a, b in zip(spins(0), spins(2), strict=True))),
        ("total_spin", ""): mean(
            sum(total @ total for total in np.sum([spins(i) for i in range(4)], axis=0))
        ),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("system", "n_spins"), [(tv((6,), 3, v=0.0), 1), (hubbard((6,), (3, 3), u=0.0), 2)], ids=["tv", "hubbard"]
)
def test_free_fermions_have_the_entropy_of_their_correlation_matrix(system, n_spins):
    vector = np.linalg.eigh(system.sparse.toarray())[1][:, 0]
    orbitals = np.linalg.eigh(-np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0))[1][:3, :3]
    filled = np.linalg.eigvalsh(orbitals @ orbitals.T)
    assert everything(vector, system)["renyi_entropy", "3"] == pytest.approx(
        -n_spins * np.log(filled**2 + (1 - filled) ** 2).sum()
    )


def test_the_120_degree_order_peaks_at_the_corner_of_the_zone():
    system = heisenberg((3, 3), "triangular", sector=0.5, sign_rule="120")
    found = everything(np.linalg.eigh(system.sparse.toarray())[1][:, 0], system)
    peak = max((key for key in found if key[0] == "structure_factor"), key=found.get)
    assert peak[1] in ("1,2", "2,1") and found["total_spin", ""] == pytest.approx(0.75)


def lopsided_chain():
    """Ordered, with about four times the weight on one side."""
    hilbert = nk.hilbert.Spin(0.5, 10)
    state = nk.vqs.MCState(
        nk.sampler.MetropolisLocal(hilbert), nk.models.RBM(alpha=0.1), n_samples=16, seed=0
    )
    state.parameters = {
        "Dense": {"kernel": np.full((10, 1), 0.9), "bias": np.zeros(1)},
        "visible_bias": np.full(10, 0.035),
    }
    return state, tfim((10,), 0.5), SPINS


def rough_fermions():
    system = hubbard((4,), (2, 2))
    sampler = nk.sampler.MetropolisFermionHop(system.hilbert, graph=nk.graph.Chain(4))
    model = nk.models.RBM(param_dtype=complex, kernel_init=jax.nn.initializers.normal(0.3))
    return (
        nk.vqs.MCState(sampler, model, n_samples=16, seed=0),
        system,
        ["momentum_distribution", "double_occupancy", "renyi_entropy", "total_spin"],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "n_seeds"), [(lopsided_chain, 12), long(lopsided_chain, 100), long(rough_fermions, 100)]
)
def test_a_scripts_stored_run_is_measured_with_errors_that_cover(case, n_seeds, folder):
    state, system, names = case()
    driver = srlab.VMC(system.hamiltonian, nk.optimizer.Sgd(0.0), variational_state=state)
    driver.run(1, out=srlab.MLflowLog("script", checkpoint_every=1), show_progress=False)
    run, graph = srlab.load("script", state=state), nk.graph.Chain(system.n_sites)
    table = pd.concat(
        [run.measure(names, graph=graph, n_samples=4096, seed=seed) for seed in range(n_seeds)]
    ).query("error > 1e-12")
    exact = everything(np.asarray(state.to_array()), system)
    misses = (
        abs(table["value"] - [exact[key] for key in zip(table["name"], table["label"], strict=True)])
        / table["error"]
    )
    print(f"covered: {(misses < 2).mean():.3f} of {len(misses)}")
    low, high = (0.92, 0.98) if n_seeds == 100 else (0.85, 1)
    assert low <= (misses < 2).mean() <= high and misses.median() > 0.3
    assert set(srlab.load("script").observables["name"]) == set(names)
    assert srlab.load("script", step=0).observables.empty
    assert "Observables" in (command("report") and (folder / "reports/script/index.html").read_text())


OWN = """
import netket as nk

def twist(hilbert, site):
    spin = nk.operator.spin
    return {"a": spin.sigmap(hilbert, 0) @ spin.sigmam(hilbert, site), "out": spin.sigmax(hilbert, 0)}
"""


@pytest.mark.slow
@pytest.mark.draws
def test_adding_an_observable_does_not_retrain_and_its_frame_is_the_physical_one(folder):
    (folder / "own_observable.py").write_text(OWN)
    line = [
        "run",
        TINY,
        "experiment=train",
        "system={name: heisenberg, size: [4, 2], sign_rule: marshall}",
    ]
    line += ["train.steps=20", "update=auto", "sampling.n_samples=128", "evaluation.n_samples=4096"]
    command(*line)
    command(
        *line,
        "evaluation.observables=[Structure Factor, {name: mine, factory: 'own_observable:twist', args: {site: 1}}]",
    )
    assert len(runs(folder, "train")) == len(runs(folder, "evaluate")) == 1

    run = srlab.load("tiny")
    values, vector = run.observables.set_index(["name", "label"]), np.asarray(run.state.to_array())
    operator = spin.sigmap(run.state.hilbert, 0) @ spin.sigmam(run.state.hilbert, 1)
    value, error = values.loc["mine", "a"]
    assert abs(value - np.vdot(vector, operator.to_sparse() @ vector).real) < 4 * error < -value
    assert values.loc["mine", "out"].tolist() == [0, 0] and ("mine", "a imaginary") in values.index
    table = pd.read_csv("reports/tiny/observables.csv").query("name == 'structure_factor'").set_index("label")
    assert (
        table["value"].idxmax() == table["exact"].idxmax() == "2,1"
        and (folder / "reports/tiny/structure_factor.png").exists()
    )
    assert (
        run.energy == pytest.approx(np.vdot(vector, run.hamiltonian.to_sparse() @ vector).real)
        and run.variance > 0
    )
    listed = srlab.runs().iloc[-1]
    assert (listed["id"], listed["energy"], listed["train.steps"]) == (run.id, run.energy, 20)
    assert run.measure("total_spin", n_samples=1024)["value"].item() in set(
        srlab.load("tiny").observables["value"]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["evaluation.observables=[structure_factr]"], "did you mean 'structure_factor'"),
        (["evaluation.observables=[total_spin]"], "not a family"),
        (["system.field=1", "evaluation.observables=[density]"], "density needs fermions"),
        (
            ["system.field=1", "evaluation.observables=[{name: x, factory: 'builtins:repr'}]"],
            "NetKet operator, not a str",
        ),
        (
            ["system.field=1", "experiment=update_cost", "evaluation.observables=[total_spin]"],
            "has no observables",
        ),
    ],
)
def test_what_cannot_be_measured_is_refused_before_training(overrides, message):
    assert message in command("plan", TINY, *overrides, code=2)
