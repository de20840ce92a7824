"""Matched noise and the matched state over seeds, and the pseudo-inverse's floor."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from commands import run_here, runs
from numerics import BUDGET, rbm, system

from srlab.diagnostics.population import Population
from srlab.errors import InputError, RunError
from srlab.experiments.catalog import load
from srlab.experiments.exact_regression import pairs
from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.settings import ExactRegression, model_configs
from srlab.experiments.exact_regression.trajectory import StoredState
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.reporting import compose
from srlab.stages.setup import setup_for
from srlab.store.run import RESULT, Run

pytestmark = pytest.mark.slow

CONFIG = """
experiment: exact_regression
seed: 5
system: {name: j1j2, size: [4, 2], graph: legacy_nnn_open_x, units: spin, sector: full}
model: {name: vit, depth: 1, width: 6, heads: 1, expansion: 1}
sampling: {n_samples: 64}
update: {name: sr, shift: 1e-3}
train: {steps: 13, learning_rate: 0.08, checkpoint_every: 11}
diagnostics: {shifts: [1e-4, 1e-3, 1e-2]}
exact_regression:
  small_model: {name: rbm, alpha: 1}
  n_seeds: 2
  large_checkpoints: [1]
  frozen_model: large
  frozen_step: 1
  natural_steps: 4
  polish_steps: 2
  polish_turns: 8
  noise_batches: 2
  state_batches: 2
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    (folder / "exact.yaml").write_text(CONFIG)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder


@pytest.fixture(scope="module")
def first(home):
    context, report = run_here("exact.yaml")
    tables = {name: pd.read_csv(report / f"{name}.csv") for name in ("exact_regression", "seeds", "fits")}
    return context, tables, (report / "index.html").read_text()


def polished_vector(home, config, model):
    setup, (run, _) = setup_for(model_configs(config)[model]), runs(home, "polish")[0]
    with np.load(home / "mlruns" / "artifacts" / run / "artifacts" / f"{model}.npz") as stored:
        psi = setup.template().at(stored["coordinates"])
    vector = np.exp(np.asarray(jax.jit(psi.apply)(psi.variables, setup.system.hilbert.all_states())))
    return vector / np.linalg.norm(vector)


def test_the_gaps_are_matched_at_every_seed(first):
    context, tables, page = first
    noise = tables["seeds"].query("comparison == 'noise'")
    assert noise["seed"].tolist() == [5, 6] and noise["small_gap"].is_unique
    assert noise["gap_ratio"].between(1 / 1.1, 1.1).all() and "At matched noise, over 2 of 2 seeds" in page
    assert (noise["small_step"] % 1).any()  # between two parameter vectors
    metrics = context.store.info(context.parent).metrics
    assert metrics["risk_ratio/noise"] == pytest.approx(noise["risk_ratio"].prod() ** 0.5)


def test_both_models_are_scored_in_one_state(home, first):
    context, tables, page = first
    table, fit = tables["exact_regression"].query("seed == 5"), tables["fits"].iloc[0]
    vectors = {model: polished_vector(home, context.config, model) for model in ("small", "large")}
    fidelity = abs(np.vdot(*vectors.values())) ** 2
    assert fidelity >= 0.98 and fit["fidelity"] == pytest.approx(fidelity) and fit["turns"] > 0
    hamiltonian = setup_for(context.config).system.sparse
    for row in table[table["comparison"] == "state"].itertuples():
        vector = vectors[row.model]
        born, local = np.abs(vector) ** 2, (hamiltonian @ vector / vector).real
        assert row.target_variance == pytest.approx(born @ (local - born @ local) ** 2)
    np.testing.assert_allclose(table["spread"], table["risk_se"] * np.sqrt(2))
    assert len(table) == 4 and "left out" not in page


def test_a_seed_whose_polishing_falls_short_is_reported_and_stops_nothing_else(home, first):
    _, tables, page = first
    assert tables["seeds"]["counts"].tolist() == ["yes", "yes", "yes", "no"]
    assert "seed 6 gives no verdict: polishing stopped at a fidelity of" in page
    assert "In the matched state there is no verdict" in page
    assert [status for _, status in runs(home, "fit_small")] == ["FINISHED"] * 2


def test_a_floor_is_another_stage(first):
    config = load("exact.yaml", ["exact_regression.cutoff_floor=1"])
    plain, floored = Study(first[0]), Study(replace(first[0], config=config))
    state = StoredState({}, None)
    assert "cutoff_floor" not in plain.identity(state) and floored.identity(state)["cutoff_floor"] == 1


def test_a_run_in_which_every_training_diverges_fails(first):
    with pytest.raises(
        RunError, match=r"no seed gave a result\. At seed 5, the small model's training failed"
    ):
        run_here("exact.yaml", "exact_regression.n_seeds=1", "train.learning_rate=1e300")


@pytest.mark.parametrize(
    ("threshold", "value", "cause"),
    [
        ("_UNIFORM_FIDELITY", 0, "nearly uniform, with a fidelity"),
        ("_LEAST_VARIANCE", 10, "nearly an eigenstate"),
    ],
)
def test_an_empty_state_does_not_count(first, monkeypatch, threshold, value, cause):
    context = first[0]
    monkeypatch.setattr(pairs, threshold, value)
    found = pairs.pairs(Tracked(context.store, context.store.info(context.parent)))
    assert cause in found[2].obstacle


def test_a_run_from_before_there_were_seeds_reports_whole_and_without_a_verdict(first):
    context = first[0]
    parent = Run(context.store, context.parent)
    whole = parent.load()
    records = [dict(record) for record in whole["records"] if record["role"] != "match"]
    parent.save(RESULT, {"records": [record for record in records if record.pop("seed") == 5]})
    document = compose(context.store, context.store.info(parent.id))
    parent.save(RESULT, whole)
    assert all("no verdict: 1 of 1 seed" in finding for finding in document.findings[:2])
    assert "left out" not in str(document.notices)


def test_only_the_small_model_must_be_frozen_at_a_checkpoint(home):
    with pytest.raises(InputError, match="step 1 is not saved"):
        load("exact.yaml", ["exact_regression.frozen_model=small"])
    preset = load("exact-regression", ["scale=smoke"]).section(ExactRegression)
    assert (preset.frozen_model, ExactRegression().frozen_model) == ("large", "small")


@pytest.mark.parametrize("floor", [0.0, 0.5, 100.0])
def test_the_cutoff_is_a_share_of_the_largest_eigenvalue_or_of_the_floor(floor):
    population = Population(rbm(True, listed=True), system(), BUDGET, cutoff=1e-3, cutoff_floor=floor)
    s, force = population.qgt, population.force
    largest = np.linalg.norm(s, 2)
    assert 0.5 < largest < 50
    optimum = np.linalg.pinv(s, rcond=1e-3 * max(largest, floor) / largest) @ force
    np.testing.assert_allclose(population.optimum, optimum, atol=1e-8)
    assert population.gap_variance() == pytest.approx(population.target_variance - force @ optimum)
