"""Every kind of experiment, on a user's own Hamiltonian and model."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
from commands import TINY, command, query, run_here, runs

from srlab.experiments.catalog import load
from srlab.experiments.reporting import compose
from srlab.rules.shifts import PAPER_GRID
from srlab.stages import setup, train
from srlab.stages.revisions import recorded
from srlab.stages.setup import build_system
from srlab.stages.train import training_identity
from srlab.store.run import Run

pytestmark = pytest.mark.slow
FACTORIES = """
import netket as nk

def chain(length):
    return nk.operator.Ising(nk.hilbert.Spin(0.5, length), nk.graph.Chain(length), h=1.0)

def machine(hilbert, alpha):
    return nk.models.RBM(alpha=alpha, param_dtype=complex)
"""
SYSTEM, MODEL = "{factory: 'own:chain', args: {length: 6}}", "{factory: 'own:machine', args: {alpha: 1}}"
OWN = [f"system={SYSTEM}", f"model={MODEL}"]


@pytest.fixture(scope="module", autouse=True)
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runners")
    (folder / "own.py").write_text(FACTORIES)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        yield folder


def run(kind, *overrides):
    context, report = run_here(TINY, *OWN, f"experiment={kind}", f"name={kind}", *overrides)
    page = (report / "index.html").read_text()
    assert "left out" not in page
    parent = context.store.info(context.parent)
    assert parent.metrics and 2 <= len(compose(context.store, parent).findings) <= 3
    # An experiment's identity has the revision of every stage and rule that it runs.
    for record in Run(context.store, parent.id).load()["records"]:
        assert recorded(context.store.info(record["run_id"])).items() <= recorded(parent).items()
    return lambda name: pd.read_csv(report / f"{name}.csv"), page


def test_robustness_reuses_the_ablation(home):
    shared = ["diagnostics.split_shared_batch=true", "diagnostics.n_checkpoints=1"]
    table, page = run("ablation", "diagnostics.extra=[pooled]", *shared)
    assert "cross-validated (not from the paper)" in page
    ablation, before = table("ablation").set_index("method")["residual"], len(runs(home, "sweep"))
    table, _ = run("robustness", "robustness={ks: [2, 4], source_shifts: 1e-2}", *shared)
    assert len(runs(home, "sweep")) == before + 1  # only the other source run's
    by_k = table("k_robustness").set_index(["method", "k"])["residual"]
    assert [by_k["mssr", 4], by_k["bagged", 4]] == pytest.approx(ablation[["mssr", "bagged"]].tolist())
    assert len(table("quantile_robustness")) == len(table("training_shift_robustness")) == 3


def test_the_papers_grid_is_extended_and_searched_but_the_oracle_stays_on_it():
    diagnostics = f"diagnostics={{shifts: {list(PAPER_GRID)}, repeats: 4, n_checkpoints: 1}}"
    table, page = run("ablation", diagnostics, "sampling.n_samples=8")
    curve = table("u_curve").query("method == 'sr'").set_index("shift")["residual"]
    assert curve.index[-1] > max(PAPER_GRID) and curve[list(PAPER_GRID)].idxmin() == max(PAPER_GRID)
    assert set(table("sweep")["shift"]) == {0, *PAPER_GRID} >= set(table("shifts")["lambda_tuned"])
    searched = table("continuous_search")
    assert searched["grid_shift"].equals(table("shifts")["lambda_tuned"])
    assert not set(searched["continuous_shift"]) & set(PAPER_GRID)
    assert "The paper makes no claim about this system" in page and "have a correlation of" in page


@pytest.mark.parametrize(
    ("variant", "batches"), [pytest.param("algorithm1", 8, marks=pytest.mark.draws), ("historical", 10)]
)
def test_continuations_are_paired_and_counted(variant, batches):
    table, page = run(
        "continuation",
        "continuation={updates: 8, seeds: [1, 2], bin_width: 4}",
        f"continuation.variant={variant}",
    )
    assert table("continuation_cost")[["steps", "batches", "solves"]].values.tolist() == [
        [8, 8, 8],
        [2, batches, 8],
    ]
    assert table("interval")["mean"][0] == pytest.approx(table("pairs")["difference"].mean())
    assert ("includes zero: this run" in page) == (table("interval")["includes_zero"][0] == "yes")
    ends = table("endpoints")
    assert (abs(ends["energy"] - ends["summed_energy"]) < 5 * ends["energy_error"]).all()


@pytest.mark.draws
@pytest.mark.soak
def test_exact_regression_and_its_visible_failure():
    settings = "exact_regression={frozen_step: 8, large_checkpoints: [4], noise_batches: 4, small_model: {name: rbm, alpha: 1}}"
    one_seed = "exact_regression.n_seeds=1"
    table, page = run("exact_regression", settings, one_seed, "model.args.alpha=2")
    assert "At matched noise, seed 0 gives no verdict" in page and "L-BFGS fitted the large one" in page
    found = table("exact_regression")
    assert found["n_parameters"].tolist() == [48 * 2, 90 * 2] * 2
    np.testing.assert_allclose(found["bias"] + found["variance"], found["risk"])
    short = ["exact_regression.fit_iterations=1", "exact_regression.fidelity=0.99999"]
    _, report = run_here(TINY, *OWN, "experiment=exact_regression", settings, one_seed, *short)
    assert "gives no verdict: the fit stopped at a fidelity" in (report / "index.html").read_text()


@pytest.mark.draws
def test_update_tracking_lists_what_did_not_complete():
    sweeps = "[{learning_rate: 1e-5, seeds: [0]}, {learning_rate: 1e6, seeds: [0]}]"
    table, page = run(
        "update_tracking",
        "update_tracking.n_samples=[32, 512]",
        "update.shift=1e-4",  # the reference's, so that more samples converge to it
        f"update_tracking.sweeps={sweeps}",
        "train.steps=3",
    )
    errors = table("configurations").dropna().set_index("n_samples")["sr"]
    assert errors[512] < errors[32] / 5 and set(table("incomplete")["learning_rate"]) == {1e6}
    assert "completed 2 of 4" in page


@pytest.mark.draws
def test_update_cost_pairs_its_draws():
    table, page = run("update_cost", "cost={seeds: 2, repetitions: 2}")
    assert table("update_cost")[["batches", "solves"]].values.tolist() == [[1, 1], [4, 4], [4, 4]]
    assert "match between methods in 4 of 4" in page


@pytest.mark.draws
def test_tune_training_prunes_and_survives_divergence(home):
    table, _ = run("tune_training", "search={n_trials: 7, wave: 3, learning_rate: [1e-4, 30]}")
    trials = table("trials")
    assert set(trials["state"]) == {"COMPLETE", "PRUNED", "FAIL"} and trials["learning_rate"][0] == 0.02
    assert query(home, "SELECT COUNT(*) FROM trials WHERE state = 'RUNNING'", "optuna.db") == [(0,)]


@pytest.mark.draws
def test_the_shootout_gives_every_rule_the_same_samples():
    arena = (
        f"{{label: $own, system: {SYSTEM}, model: {MODEL}, sampling: {{n_samples: 32}}, train: {{steps: 4}}}}"
    )
    table, _ = run(
        "shootout",
        f"shootout.arenas=[{arena}]",
        "shootout.seeds=[1, 2]",
        "search={n_trials: 1, learning_rate: [1e-3, 1e-2], max_step: [0.1, 0.5]}",
    )
    assert table("shootout")["batches"].tolist() == [4] * 6 and len(table("against_auto")) == 5
    caps = table("tuned").set_index("method")["max_step"]
    assert caps.isna()["sr_tuned"] and caps[["spring_tuned", "march_tuned"]].between(0.1, 0.5).all()


EDITED = """
import flax.linen as nn, netket as nk, numpy as np, srlab, edited_helper as helper

def system():
    return nk.operator.Ising(nk.hilbert.Spin(0.5, 6), nk.graph.Chain(6), h=helper.FIELD * float(np.loadtxt("field.txt")))

def model(hilbert):
    return nk.models.RBM(activation=helper.activation, kernel_init=nn.initializers.normal(helper.SPREAD))

def rule():
    return srlab.SR(shift=helper.SHIFT)

def sampler(hilbert, n_chains):
    return nk.sampler.MetropolisLocal(hilbert, n_chains=n_chains, sweep_size=helper.SWEEP)
"""
HELPER = "FIELD, SPREAD, SHIFT, SWEEP = 1.0, 0.1, 0.01, 6\ndef activation(x): return x * x - x\n"


def test_an_edit_to_anything_that_a_factory_builds_changes_the_run_and_a_comment_does_not(home, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    keys = {"system": "system", "model": "model", "update": "rule", "sampling.sampler": "sampler"}
    config = load(TINY, [f"{key}={{factory: 'edited:{name}'}}" for key, name in keys.items()])

    def identity(helper=HELPER, field="1", source=EDITED):
        for name, text in {"edited.py": source, "edited_helper.py": helper, "field.txt": field}.items():
            (home / name).write_text(text)
            sys.modules.pop(name.removesuffix(".py"), None)
        for cached in (build_system, setup._setup, train._hamiltonian_digest):  # as in a new process
            cached.cache_clear()
        return json.dumps(training_identity(config))

    first = identity()
    assert first == identity(HELPER + "# a note\nUNUSED = 1", source=EDITED + "# a note")
    edits = [("1.0", "1.5"), ("0.1", "0.2"), ("0.01", "0.02"), ("6", "7"), ("x * x - x", "x - x * x")]
    assert first not in [identity(field="2"), *(identity(HELPER.replace(*edit)) for edit in edits)]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("system={factory: 'missing:f'}", "system.factory: cannot load"),
        ("system={factory: 'own:chain'}", "raised TypeError"),
        ("system={factory: 'builtins:dict'}", "must return a discrete"),
        ("model={factory: 'builtins:repr'}", "model: .*Flax"),
        ("compute.memory_gib=1", "compute.memory_gib: .*raise the budget"),
    ],
)
def test_what_cannot_be_built_is_refused_by_the_plan(override, message):
    assert re.search(message, command("plan", TINY, override, code=2))
