"""A user's rule, named by a factory, in every place that takes a rule."""

import sys

import numpy as np
import pandas as pd
import pytest
from commands import TINY, arrays, checkpoints, command, energies, run_here, runs
from loading import perform

from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.experiments.runner import plan

pytestmark = pytest.mark.slow

RULES = """
import numpy as np
import srlab

class Spring(srlab.Rule):
    def __init__(self, shift=1e-3, momentum=0.5):
        self.shift, self.momentum = shift, momentum

    def initial_state(self, n_parameters):
        return {"previous": [0.0] * n_parameters}

    def update(self, step, state):
        delta = step.problem().solve(self.shift, prior=self.momentum * state["previous"])
        return srlab.Update(delta, [self.shift]), {"previous": delta}

class Short(srlab.Rule):
    def update(self, step, state):
        return srlab.Update(np.zeros(3)), state

class Three(Spring):
    n_batches = 3
"""
OWN = "{factory: 'own_rules:Spring'}"


@pytest.fixture(autouse=True)
def home(folder, monkeypatch):
    (folder / "own_rules.py").write_text(RULES)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "own_rules", raising=False)


def test_it_trains_and_resumes_as_the_built_in_rule_does(folder):
    perform(TINY, "experiment=train", "train.steps=5", f"update={OWN}")
    run_here(TINY, "experiment=train", f"update={OWN}")
    [ours] = checkpoints(folder)[-1:]
    perform(TINY, "experiment=train")
    [theirs] = [path for path in checkpoints(folder) if path.name == ours.name and path != ours]
    assert len(runs(folder, "train")) == 2 and len(energies(folder)) == 8
    assert arrays(ours)["coordinates"] == arrays(theirs)["coordinates"]


@pytest.mark.soak
def test_it_is_ablated_under_its_own_name_and_reported_without_being_imported(folder):
    other = "{factory: 'own_rules:Spring', args: {shift: 1e-2}}"
    run_here(TINY, f"diagnostics.extra=[{OWN}, {other}]", "diagnostics.n_checkpoints=1")
    (folder / "own_rules.py").write_text("raise SystemExit")
    del sys.modules["own_rules"]
    command("report", "--out", "again")
    table = pd.read_csv("again/tiny/ablation.csv").set_index("method")
    assert table.loc["Spring", "residual"] == pytest.approx(table.loc["sr", "residual"], rel=1e-9)
    assert table.loc["Spring_extra", "residual"] != pytest.approx(table.loc["sr", "residual"], rel=1e-3)
    # One checkpoint gives no error bar, and so no verdict.
    assert table["residual_se"].isna().all() and "±" not in (folder / "again/tiny/ablation.tex").read_text()
    assert set(pd.read_csv("again/tiny/claims.csv")["verdict"]) == {"not resolved"}


@pytest.mark.soak
def test_it_is_tuned_and_enters_the_shootout():
    arena = "{label: a, system: {name: tfim, size: 6, field: [0.8, 1.2]}, model: {name: rbm, alpha: 1}, "
    arena += "sampling: {n_samples: 32}, train: {steps: 4}}"
    settings = [
        f"shootout={{arenas: [{arena}], seeds: [1, 2]}}",
        "search={n_trials: 2, learning_rate: [1e-3, 1e-2]}",
    ]
    _, report = run_here(TINY, "experiment=shootout", f"update={OWN}", *settings)
    medians, tuned = (
        pd.read_csv(report / f"{name}.csv").set_index("method") for name in ("shootout", "tuned")
    )
    assert list(medians.index[-2:]) == ["Spring", "Spring_tuned"] and set(medians["batches"]) == {4}
    assert np.isfinite(tuned.loc["Spring_tuned", ["shift", "momentum", "learning_rate"]].astype(float)).all()
    with pytest.raises(InputError, match="multiples of the 3 batches"):
        plan(load(TINY, ["experiment=shootout", "update={factory: 'own_rules:Three'}", *settings]))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("update={factory: 'own_rules:Missing'}", "update.factory: cannot load"),
        ("update={factory: 'own_rules:Spring', args: {shfit: 1}}", "update.factory: .*raised TypeError"),
        ("update={factory: 'builtins:dict'}", "update.factory: .*instance of srlab.Rule"),
        ("diagnostics.extra=[{factory: 'own_rules:Missing'}]", "diagnostics.extra.factory: cannot load"),
    ],
)
def test_a_bad_factory_is_refused_before_anything_is_stored(override, message, folder):
    with pytest.raises(InputError, match=message):
        run_here(TINY, override)
    assert not (folder / "mlruns").exists()


def test_a_wrong_return_value_names_the_rule():
    with pytest.raises(InputError, match=r"rule Short: .*shape"):
        run_here(TINY, "update={factory: 'own_rules:Short'}")
