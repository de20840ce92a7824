"""What a newcomer finds in the MLflow UI, the Optuna dashboard and the reports."""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import mlflow
import optuna
import pandas as pd
import pytest
from commands import TINY, command, free_port, is_listening, runs, start, stop_at, wait_until

import srlab

pytestmark = pytest.mark.slow
ONE = ("experiment=train", "system.field=1", "train.steps=4")
NOTE = "mlflow.note.content"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browsed")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        command("run", TINY, "system.field=1", "train.learning_rate=0.01")
        command("run", "-m", TINY, *ONE, "name=both", "seed=0,1", "update.name=sr,spring")
    return folder


@pytest.fixture
def client(original, folder):
    shutil.copytree(original, folder, dirs_exist_ok=True)
    command("list")  # opening mends the paths of a store that has moved
    return mlflow.MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")


def search(client, query="", **options):
    return client.search_runs(["1"], query, **options)


def named(client, name):
    return search(client, f"attributes.run_name = '{name}'")[0]


def page(name):
    return Path("reports", name, "index.html").read_text()


def dead_links(folder):
    links = [
        (path, unquote(href))
        for path in Path(folder).rglob("index.html")
        for href in re.findall(r'href="([^"]*)"', path.read_text())
    ]
    assert len(links) > 10
    return [(path, href) for path, href in links if "://" not in href and not (path.parent / href).exists()]


def test_each_evaluated_state_has_one_endpoint_energy_and_only_batches_have_an_energy(client):
    def having(metric):
        return {run.info.run_id for run in search(client) if metric in run.data.metrics}

    evaluations, trainings = ({run_id for run_id, _ in runs(".", stage)} for stage in ("evaluate", "train"))
    assert having("endpoint_energy") == having("endpoint_energy_error") == evaluations
    assert having("energy") == having("relative_error") == trainings and len(trainings) == 5


def test_a_filter_selects_a_sweeps_runs_even_those_that_it_reused(client):
    command("run", "-m", TINY, *ONE, "name=more", "seed=1,2", "update.name=sr")
    for name, size in (("both", 4), ("more", 2)):
        tag = f"tags.part_of_{named(client, name).info.run_id[:8]}"
        found = {role: search(client, f"{tag} = '{role}'") for role in ("member", "training", "endpoint")}
        assert [len(each) for each in found.values()] == [size] * 3
        assert len({run.info.run_name[:10] for run in found["member"]}) == size
        energies = sorted(run.data.metrics["endpoint_energy"] for run in found["endpoint"])
        assert energies == pytest.approx(sorted(pd.read_csv(f"reports/{name}/compare.csv")["summed_energy"]))
    assert srlab.load("seed=2 (more)").config.name == "more seed=2" and "Summed energy" in page("more")


def test_a_parent_links_to_its_training_and_its_endpoint_and_a_shift_sweep_shows_its_best(client):
    description = named(client, "tiny").data.tags[NOTE]
    assert all(named(client, f"tiny: {what}").info.run_id in description for what in ("training", "endpoint"))
    sweep = named(client, "step 8: shift sweep")
    curve = pd.read_csv(client.download_artifacts(sweep.info.run_id, "curve.csv")).query("method == 'sr'")
    best = curve.loc[curve["residual"].idxmin()]
    assert [sweep.data.metrics[f"best_{key}/sr"] for key in ("shift", "residual")] == pytest.approx(
        [best["shift"], best["residual"]]
    )
    assert "Transverse-field Ising model, 6 sites" in page("tiny")


def test_a_study_its_run_and_the_report_point_to_each_other(client):
    run = named(client, "step 8: grid oracle")
    study = optuna.load_study(study_name=run.data.tags["srlab.study"], storage="sqlite:///mlruns/optuna.db")
    assert study.study_name.startswith("tiny: step 8: grid oracle") and "residual" in study.metric_names[0]
    assert run.info.run_id in study.user_attrs["mlflow_run"] and Path(study.user_attrs["report"]).exists()
    assert study.study_name in page("tiny") and run.info.run_id in page("tiny")


def test_an_unfinished_stage_goes_on_in_the_study_that_it_has_under_any_title(client):
    run, storage = named(client, "step 8: grid oracle"), "sqlite:///mlruns/optuna.db"
    name, old = run.data.tags["srlab.study"], f"bagged shift, step 8 ({run.info.run_id[:12]})"
    optuna.copy_study(from_study_name=name, from_storage=storage, to_storage=storage, to_study_name=old)
    optuna.delete_study(study_name=name, storage=storage)
    client.set_terminated(run.info.run_id, "KILLED")
    command("run", TINY, "system.field=1", "train.learning_rate=0.01")
    assert len(optuna.get_all_study_names(storage)) == 2 and old in page("tiny")


def test_the_index_and_the_description_follow_a_rebuilt_report_unless_the_user_wrote_one(client):
    for name in ("shift sweep", "grid oracle", "methods"):
        client.delete_run(named(client, f"step 4: {name}").info.run_id)
    client.set_tag(named(client, "both").info.run_id, NOTE, "mine")
    command("report")
    for text in (page("tiny"), page(""), named(client, "tiny").data.tags[NOTE]):
        assert "Over 1 checkpoint," in text
    assert named(client, "both").data.tags[NOTE] == "mine"


def test_one_broken_report_costs_no_other_its_own(client):
    for run in search(client, f"tags.part_of_{named(client, 'both').info.run_id[:8]} = 'training'"):
        client.delete_run(run.info.run_id)
    assert "no training runs to compare" in command("report", "--out", "first")
    Path("mlruns/artifacts", named(client, "tiny").info.run_id, "artifacts/config.json").write_text("{")
    assert "not that of: tiny" in command("report", "--out", "second", code=1)
    assert "could not be built" in Path("second/index.html").read_text() and not dead_links("second")


def test_no_link_is_dead_in_an_empty_folder_or_in_the_stored_copy(client):
    command("report", "both", "--out", "empty")
    assert not dead_links("empty") and 'href="../index.html"' in page("both")
    stored = client.download_artifacts(named(client, "both").info.run_id, "report/index.html")
    assert "href=" not in Path(stored).read_text()


def test_experiments_that_differ_in_many_settings_are_compared_by_name(client):
    command("compare", "tiny", "both seed=0 update.name=sr")
    assert set(pd.read_csv("reports/compare/medians.csv")["group"]) == {"tiny", "both seed=0 update.name=sr"}


def test_a_failed_run_says_why_as_text(client, monkeypatch):
    stop_at(monkeypatch, 1, OSError("the <b>disk</b> is full"))
    command("run", TINY, *ONE, "name=failing", "seed=5", code=1)
    for name in ("failing", "failing: training"):
        assert named(client, name).data.tags[NOTE].startswith(r"**Failed:** the \<b\>disk")


def test_the_printed_address_leads_a_fresh_browser_to_the_lowest_endpoint(client, folder):
    chromium = shutil.which("chromium")
    if not os.environ.get("SRLAB_REQUIRE_BROWSER"):
        pytest.importorskip("playwright")
        if not chromium:
            pytest.skip("chromium is not installed")
    from playwright.sync_api import expect, sync_playwright

    port = free_port()
    server = start(folder, "ui", "--port", str(port))
    try:
        address = re.search(r"http://\S+", server.stdout.readline())[0]
        with sync_playwright() as playwright:
            tab = playwright.chromium.launch(executable_path=chromium).new_page(
                viewport={"width": 800, "height": 900}
            )
            tab.route(re.compile(r"https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
            for name in ("both", "tiny"):
                tab.goto((folder / "reports" / name / "index.html").as_uri())
                assert not tab.evaluate(
                    "[...document.querySelectorAll('figure')].some(f => f.scrollWidth > f.clientWidth)"
                )

            wait_until(lambda: is_listening(port), server)
            tab.set_viewport_size({"width": 1500, "height": 900})
            tab.set_default_timeout(60_000)
            tab.goto(address)
            tab.get_by_role("link", name="both", exact=True).click()
            with tab.expect_popup() as opened:
                tab.get_by_role("link", name="Endpoints, lowest first").click()
            tab = opened.value
            first = tab.locator(".ag-row[row-index='0']")
            lowest = pd.read_csv("reports/both/compare.csv")["summed_energy"].min()
            expect(first.filter(has_text=str(lowest)[:8])).to_have_count(1, timeout=60_000)
            assert not tab.get_by_role("link", name="Judges").count()  # of the view for language models
    finally:
        server.terminate()
        server.communicate(timeout=60)
