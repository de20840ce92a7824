"""`srlab run -m`, `srlab compare` and searches over any key."""

import json
import re
from pathlib import Path

import netket as nk
import numpy as np
import optax
import pandas as pd
import pytest
from commands import TINY, command, query, run_here, runs, srlab
from scipy import stats

import srlab as lab
from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.experiments.combinations import load_sweep
from srlab.stages import search
from srlab.stages.search import _own_values, _space

pytestmark = pytest.mark.slow

SWEEP = ["run", "-m", TINY, "experiment=train", "seed=0,1,2", "train.learning_rate=0.02,0.005,1e6"]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return folder, command(*SWEEP)


class TestSweep:
    def test_every_combination_runs_under_one_parent_and_a_divergence_stops_no_other(self, swept):
        folder, output = swept
        table = pd.read_csv(folder / "reports/tiny-sweep/compare.csv")
        assert table[["seed", "train.learning_rate"]].values.tolist() == [
            [seed, rate] for seed in (0, 1, 2) for rate in (0.02, 0.005, 1e6)
        ]
        assert table["status"].tolist() == ["finished", "finished", "diverged"] * 3
        assert table["energy_error"].gt(0).tolist() == [True, True, False] * 3
        assert set(table.query("status == 'finished'")["samples"]) == {8 * 32}
        assert "6 of 9 runs finished, and 3 diverged" in output and "unfinished" not in output
        parent = runs(folder, "experiment")[0][0]
        assert (
            len(query(folder, f"SELECT 1 FROM tags WHERE key = 'mlflow.parentRunId' AND value = '{parent}'"))
            == 9
        )

    def test_medians_and_paired_intervals(self, swept):
        table, medians = (
            pd.read_csv(swept[0] / f"reports/tiny-sweep/{n}.csv") for n in ("compare", "medians")
        )
        wide = table.pivot(index="seed", columns="train.learning_rate", values="energy")
        assert medians["energy"].tolist() == pytest.approx(
            [wide[0.02].median(), wide[0.005].median(), np.inf]
        )
        expected = stats.ttest_rel(wide[0.005], wide[0.02]).confidence_interval()
        assert medians.loc[1, ["low", "high"]].tolist() == pytest.approx(list(expected))
        assert medians["diverged"].tolist() == [0, 0, 3] and medians["pairs"].tolist() == [0, 3, 0]

    def test_parents_show_their_headline_in_mlflow(self, swept):
        folder = swept[0]
        table = pd.read_csv(folder / "reports/tiny-sweep/compare.csv")
        parent, member = (run_id for run_id, _ in runs(folder, "experiment")[:2])
        metrics = dict(query(folder, f"SELECT key, value FROM metrics WHERE run_uuid = '{member}'"))
        assert (
            metrics["result/energy"] == pytest.approx(table["energy"][0])
            and "result/relative_error" in metrics
        )
        tags = dict(query(folder, f"SELECT key, value FROM tags WHERE run_uuid = '{parent}'"))
        assert tags["mlflow.note.content"].startswith("6 of 9") and tags["mlflow.source.name"]

    @pytest.mark.draws
    def test_a_script_a_member_and_a_training_run_compare(self, swept, monkeypatch):
        monkeypatch.chdir(swept[0])
        hilbert = nk.hilbert.Spin(0.5, 4)
        state = nk.vqs.MCState(nk.sampler.ExactSampler(hilbert), nk.models.RBM(), n_samples=16, seed=0)
        driver = lab.VMC(
            nk.operator.Ising(hilbert, nk.graph.Chain(4), h=1.0), optax.sgd(0.01), variational_state=state
        )
        log, name = nk.logging.RuntimeLog(), "=<b>$x^$"
        driver.run(3, [log, lab.MLflowLog(name, params={"energy": "mine"})], show_progress=False)
        training = runs(swept[0], "train")[1][0]
        command("compare", name, "tiny seed=0 train.learning_rate=0.02", training, "--out", "mine")
        table, members = pd.read_csv("mine/compare.csv"), pd.read_csv("reports/tiny-sweep/compare.csv")
        assert table["energy"].tolist() == pytest.approx([log["Energy"].Mean[-1], *members["energy"][:2]])
        assert table["source"].tolist() == ["last step", "fresh chains", "fresh chains"]
        assert (
            table["samples"].tolist() == [48, 256, 256] and "<b>" not in Path("mine/index.html").read_text()
        )
        assert "did you mean 'tiny-sweep'" in command("compare", "tiny-swep", code=2)

    @pytest.mark.soak
    def test_workers_give_the_same_table(self, swept, folder):
        srlab(folder, *SWEEP[:4], "seed=0", "train.learning_rate=0.02,1e6", "jobs.workers=2")
        ours, theirs = (pd.read_csv(home / "reports/tiny-sweep/compare.csv") for home in (folder, swept[0]))
        assert ours["energy"][0] == theirs["energy"][0] and ours["status"].tolist() == [
            "finished",
            "diverged",
        ]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["sampling.n_samples=32,33"], "multiple of samples_per_field.*with sampling.n_samples=33"),
        (["compute.memory_gib=4,1"], "raise the budget.*with compute.memory_gib=1"),
        (["compute.memory_gib=1"], r"(?s)raise the budget(?!.*\(with )"),
        (["jobs.workers=1,2"], "jobs: belongs to the sweep as a whole"),
        (["update.shift=1e-3,0.001"], "are the same config"),
    ],
)
def test_all_combinations_are_checked_before_any_starts(overrides, message, folder):
    assert re.search(message, command("run", "-m", TINY, *overrides, code=2)) and not list(folder.iterdir())


def test_members_are_named_apart_from_each_other_and_from_the_sweep(folder):
    def names(source, *overrides):
        sweep = load_sweep(source, overrides)
        return [sweep.name, *(config.name for config in sweep.configs.values())]

    (folder / "mine.yaml").write_text(f"extends: {TINY}\nname: run-${{seed}}")
    assert names("mine.yaml", "seed=0,1") == ["mine-sweep", "run-0", "run-1"]
    assert names(TINY, "name=a,b", "seed=0,1") == ["a,b", "a,b seed=0", "a,b seed=1"]
    assert len(set(names(TINY, f"name={'x' * 200}", "seed=0,1"))) == 3


def test_a_trial_is_the_mean_over_its_seeds_and_fails_with_any(folder, monkeypatch):
    def diverging(context, training, name):
        is_unlucky = training.config.seed == 1 and training.config.train.learning_rate != 0.02
        return "not finite" if is_unlucky else real(context, training, name)

    real = search.try_evaluate
    monkeypatch.setattr(search, "try_evaluate", diverging)
    _, report = run_here(TINY, "experiment=tune_training", "search={n_trials: 2, prune: false, n_seeds: 2}")
    trials = pd.read_csv(report / "trials.csv")
    assert trials["state"].tolist() == ["COMPLETE", "FAIL"]
    reports = [run_here(TINY, "experiment=train", f"seed={seed}", f"name=s{seed}")[1] for seed in (0, 1)]
    ends = [pd.read_csv(own / "endpoint.csv")["energy"][0] for own in reports]
    assert ends[0] != ends[1] and trials["energy"][0] == pytest.approx(sum(ends) / 2)


@pytest.mark.soak
def test_a_search_over_a_choice_an_integer_and_a_rule(folder):
    space = "{update.name: [spring, sr], update.momentum: {low: 0.1, high: 0.6}, train.warmup: {low: 1, high: 3}, "
    space += "sampling.n_samples: [32, 33]}"
    assert "search.space.sampling.n_samples: 33" in command(
        "plan", TINY, "experiment=tune_training", f"search.space={space}", code=2
    )
    space = space.replace("sampling.n_samples: [32, 33]", "sampling.sweeps: [2, 1]")
    _, report = run_here(
        TINY, "experiment=tune_training", f"search={{n_trials: 5, prune: false, space: {space}}}"
    )
    trials = pd.read_csv(report / "trials.csv")
    assert trials.iloc[0, 2:-1].tolist() == ["spring", 0.5, 1, 1] and set(trials["update.name"]) == {
        "spring",
        "sr",
    }
    stored = query(
        folder,
        "SELECT value_json FROM trial_user_attributes WHERE key = 'run_id' ORDER BY trial_id",
        "optuna.db",
    )
    for run_id, trial in zip(
        (json.loads(text) for (text,) in stored), trials.to_dict("records"), strict=True
    ):
        params = dict(query(folder, f"SELECT key, value FROM params WHERE run_uuid = '{run_id}'"))
        assert params["update.name"] == trial["update.name"] and params["train.learning_rate"] == "0.02"
        assert [json.loads(params[key]) for key in ("train.warmup", "sampling.sweeps")] == [
            trial["train.warmup"],
            trial["sampling.sweeps"],
        ]
    command("compare", "tiny")
    assert pd.read_csv("reports/compare/compare.csv")["energy"][0] == pytest.approx(trials["energy"].min())


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ("{model.alhpa: [1, 2]}", "search.space.model.alhpa: .*did you mean 'alpha'"),
        ("{model.alpha: [1, 0]}", "search.space.model.alpha: must be at least 1"),
        ("{model.alpha: {low: 1, high: 2.5}}", "search.space.model.alpha: expected a whole number"),
        ("{model.alpha: 2}", "a list of choices, or a range"),
        ("{model.alpha: [1, 1]}", "none twice"),
        ("{update.shift: {low: 0, high: 1, log: true}}", "must start above 0"),
        ("{update.shift: {low: 1, high: 0.5}}", "low must not be above high"),
        ("{update.shift: {low: 1, hihg: 2}}", "did you mean 'high'"),
        ("{update.name: [sr, auto], update.momentum: [0.5]}", "is a key of none of the choices"),
        ("{jobs.workers: [1, 2]}", "does not affect a trial"),
    ],
)
def test_a_bad_space_is_refused_with_its_key(space, message):
    with pytest.raises(InputError, match=message):
        load(TINY, ["experiment=tune_training", f"search.space={space}"])


def test_a_space_merges_with_overrides_and_with_the_named_ranges(folder):
    (folder / "mine.yaml").write_text(
        "extends: tune-training\nsearch: {space: {model.width: [16, 32], update.shift: {low: 1e-6, high: 1e-2}}}"
    )
    overrides = [
        "search.space.update.shift.high=1",
        "search.space.model.width=null",
        "search.momentum=[0.1, 0.2]",
    ]
    found = load("mine.yaml", overrides).search
    assert found.dimensions() == {"update.shift": (1e-6, 1, False)} and list(found.named_ranges()) == [
        "momentum"
    ]


def test_trial_0_has_the_configs_values_and_a_range_its_keys_type():
    model = "model={factory: 'm:f', args: {alpha: 2, clip: 2.5}}"
    space = "{model.args.alpha: [1, 2, 4], model.args.clip: {low: 1, high: 5}, model.args.new: {low: 1, high: 5}, "
    space += "train.warmup: {low: 4, high: 8}, update: [{name: sr}, {name: spring}]}"
    config = load(TINY, ["experiment=tune_training", model, f"search.space={space}"])
    found = _space(config)
    assert [found[key].integer for key in ("model.args.clip", "model.args.new", "train.warmup")] == [
        False,
        True,
        True,
    ]
    own = {"model.args.alpha": 2, "model.args.clip": 2.5, "train.warmup": 4, "update": {"name": "spring"}}
    assert _own_values(config, found) == own
