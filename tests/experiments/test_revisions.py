"""Changed code is never served old results, and old results stay."""

import json
from dataclasses import replace

import pytest
from commands import TINY, command, energies, query, run_here, runs
from loading import perform

from srlab import SPRING
from srlab.experiments.catalog import EXPERIMENTS
from srlab.stages import evaluate
from srlab.stages.results import EVALUATE, TRAIN

pytestmark = pytest.mark.slow

TRAINING = ("experiment=train", "train.steps=2")


def counts(folder):
    return [len(runs(folder, stage)) for stage in ("experiment", "train", "evaluate")]


def test_a_new_revision_of_a_rule_computes_afresh_beside_the_old_run(folder, monkeypatch, capsys):
    old = perform(TINY, *TRAINING)["parent"]
    stored = energies(folder)
    monkeypatch.setattr(SPRING, "revision", 2)
    assert "was made by revision 1 of SPRING (now 2)" in command("report")
    for _ in range(2):
        _, report = run_here(TINY, *TRAINING)
        assert counts(folder) == [2, 2, 2] and energies(folder) == stored
    assert (
        "Computed afresh, beside a stored run that was made by revision 1 of SPRING"
        in capsys.readouterr().err
    )
    assert "SPRING: 2" in (report / "index.html").read_text()
    command("report", old)
    assert "SPRING: 1" in (report / "index.html").read_text()
    monkeypatch.setattr(SPRING, "revision", 3)
    perform(TINY, *TRAINING)
    assert "revision 2 of SPRING (now 3)" in capsys.readouterr().err
    monkeypatch.setattr(SPRING, "revision", 1)
    assert perform(TINY, *TRAINING)["parent"] == old and counts(folder) == [3, 3, 3]


def test_a_new_revision_of_a_stage_reuses_the_stages_before_it(folder, monkeypatch):
    perform(TINY, *TRAINING)
    revised = replace(EVALUATE, revision=2)
    monkeypatch.setattr(evaluate, "EVALUATE", revised)
    monkeypatch.setitem(EXPERIMENTS, "train", replace(EXPERIMENTS["train"], stages=(TRAIN, revised)))
    perform(TINY, *TRAINING)
    assert counts(folder) == [2, 1, 2]
    tags = query(folder, "SELECT value FROM tags WHERE key = 'srlab.revisions'")
    assert sorted(json.loads(tag).get("evaluate", 0) for (tag,) in tags) == [0, 1, 1, 2, 2]


def test_a_result_of_the_wrong_shape_counts_as_damaged(folder):
    context, _ = run_here(TINY, *TRAINING)
    context.store.write(runs(folder, "evaluate")[0][0], "result.json", b'{"format": 1, "energy": "low"}')
    assert "Part of the report is left out" in command("report")
    _, report = run_here(TINY, *TRAINING)
    assert "was damaged, and was computed again" in (report / "index.html").read_text()
    assert (report / "endpoint.csv").exists()
