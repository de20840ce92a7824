"""The matched state that starts from a frozen large model, and the pseudo-inverse's floor."""

import numpy as np
import pandas as pd
import pytest
from commands import query, run_here, runs
from numerics import BUDGET, rbm, system

from srlab.diagnostics.population import Population
from srlab.errors import InputError, RunError
from srlab.experiments.catalog import load
from srlab.experiments.exact_regression.settings import ExactRegression, model_configs
from srlab.stages.setup import setup_for

pytestmark = pytest.mark.slow

CONFIG = """
experiment: exact_regression
system: {name: j1j2, size: [4, 2], units: spin, sector: full}
model: {name: vit, depth: 1, width: 4, heads: 1, expansion: 1, head_scale: 2}
sampling: {n_samples: 64}
update: {name: sr, shift: 1e-3}
train: {steps: 2, learning_rate: 1e-3, checkpoint_every: 2}
diagnostics: {shifts: [1e-4, 1e-3, 1e-2]}
exact_regression:
  small_model: {name: rbm, alpha: 1}
  large_checkpoints: [2]
  frozen_model: large
  frozen_step: 3
  natural_steps: 4
  polish_steps: 2
  noise_batches: 3
  state_batches: 3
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
    return context, pd.read_csv(report / "exact_regression.csv"), (report / "index.html").read_text()


def polished_vector(home, config, model):
    setup, (run, _) = setup_for(model_configs(config)[model]), runs(home, "polish")[0]
    with np.load(home / "mlruns" / "artifacts" / run / "artifacts" / f"{model}.npz") as stored:
        psi = setup.template().at(stored["coordinates"])
    vector = np.exp(np.asarray(psi.apply(psi.variables, setup.system.hilbert.all_states())))
    return vector / np.linalg.norm(vector)


def test_both_models_are_scored_in_one_state(home, first):
    context, table, page = first
    vectors = {model: polished_vector(home, context.config, model) for model in ("small", "large")}
    fidelity = abs(np.vdot(*vectors.values())) ** 2
    assert fidelity >= 0.98 and f"the two have {fidelity:.4f}" in page and "After 0 turns" not in page
    hamiltonian = setup_for(context.config).system.sparse
    for row in table[table["comparison"] == "state"].itertuples():
        vector = vectors[row.model]
        born, local = np.abs(vector) ** 2, (hamiltonian @ vector / vector).real
        assert row.target_variance == pytest.approx(born @ (local - born @ local) ** 2)
    np.testing.assert_allclose(table["spread"], table["risk_se"] * np.sqrt(3))
    assert table["gap"][1] > 2 * table["gap"][0] and "near enough to count as matched" in page
    assert len(table) == 4 and "little to compare" not in page and "left out" not in page


def test_polishing_that_falls_short_fails_and_keeps_the_first_fit(home, first):
    fits = runs(home, "fit_small")
    with pytest.raises(
        RunError, match=r"polishing stopped at a fidelity of 0\.\d+, under 0.98.*polish_turns"
    ):
        run_here("exact.yaml", "exact_regression.polish_turns=0")
    assert runs(home, "fit_small") == fits


def test_a_uniform_state_is_called_out_and_a_floor_is_another_stage(home, first):
    floors = "SELECT value FROM params WHERE key = 'cutoff_floor'"
    assert query(home, floors) == []  # at its default it is no part of a stage's identity
    _, report = run_here("exact.yaml", "model.head_scale=0.01", "exact_regression.cutoff_floor=1")
    page = (report / "index.html").read_text()
    assert "it is nearly uniform, with a fidelity of" in page and "but that state leaves little" in page
    assert set(query(home, floors)) == {("1.0",)}


def test_freezing_the_untrained_small_model_is_called_out(first):
    _, report = run_here("exact.yaml", "exact_regression={frozen_model: small, frozen_step: 2}")
    page = (report / "index.html").read_text()
    assert "nearly uniform, or nearly an eigenstate" in page and "L-BFGS fitted the large one" in page


def test_only_the_small_model_must_be_frozen_at_a_checkpoint(home):
    with pytest.raises(InputError, match="step 3 is not saved"):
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
