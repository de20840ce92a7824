"""The comparison page, on scripts whose logs are made up."""

import pandas as pd
import pytest
from commands import command

from srlab.store.formats import HAMILTONIAN
from srlab.store.location import Location
from srlab.store.run import ERROR, Run
from srlab.store.store import STAGE, Store

SAME = {HAMILTONIAN: "one"}


@pytest.fixture
def script(folder):
    store = Store(Location.here())

    def script(name, energy, status="FINISHED", /, every=1, marks=SAME, **params):
        run = Run(store, store.create(name, {STAGE: "script"} | marks))
        with run.working(params):
            for step in range(0, 5 * every, every):
                run.log({"energy": energy, "energy_error": 0.1, "energy_variance": 1.0, "samples": 100}, step)
        store.log(run.id, tags={ERROR: "step 5: the update is not finite"} if status == "FAILED" else {})
        store.set_status(run.id, status)
        return name

    return script


def compared(*names):
    output = " ".join(command("compare", *names).split())
    return output, *(pd.read_csv(f"reports/compare/{table}.csv") for table in ("compare", "medians"))


@pytest.mark.draws
def test_a_divergence_counts_in_the_median_and_an_unfinished_run_does_not(script):
    ends = [(-10, "FINISHED"), (-8, "FINISHED"), (0, "FAILED"), (-1, "KILLED"), (-1, "RUNNING")]
    _, _, medians = compared(*(script(f"s{seed}", *end, seed=seed) for seed, end in enumerate(ends)))
    assert medians.loc[0, ["runs", "diverged", "energy"]].tolist() == [5, 1, -8]
    assert medians["relative_error"].isna().all()


@pytest.mark.draws
def test_runs_that_all_diverge_have_a_page(script):
    output, _, _ = compared(*(script(f"s{seed}", 0, "FAILED", seed=seed) for seed in range(2)))
    assert "0 of 2 runs finished, and 2 diverged. No group has a finite median." in output


def test_runs_that_share_no_setting_are_not_seeds_of_each_other(script):
    _, _, medians = compared(
        script("a", -1, seed=0, width=4), script("b", -2, seed=1), script("c", -3, seed=1)
    )
    assert medians[["group", "energy"]].values.tolist() == [["a", -1], ["b", -2], ["c", -3]]


def test_scripts_that_recorded_no_hamiltonian_are_grouped_but_not_ranked(script):
    names = [script(f"s{h}{seed}", -h, marks={}, h=h, seed=seed) for h in (1, 2) for seed in (0, 1)]
    output, _, medians = compared(*names)
    assert "not ranked" in output and medians[["runs", "pairs"]].values.tolist() == [[2, 0], [2, 0]]


def test_settings_keep_their_digits_and_may_have_any_name(script):
    output, table, _ = compared(
        script("a", -1, h=1.001, h_error=1), script("b", -2, every=10, h=1.002, h_error=2)
    )
    assert " 1.001 1 " in output and "The lowest median is that of" in output
    assert table[["steps", "samples"]].values.tolist() == [[5, 500], [41, 4100]]
    many = [script(name, -1, **dict.fromkeys(["settings", "run", "status", "x"], name)) for name in "cd"]
    assert compared(*many)[1]["param.settings"].tolist() == ["c", "d"]
