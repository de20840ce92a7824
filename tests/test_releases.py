"""The stores of earlier releases, and what a plain install resolves."""

import json
import sys
import tarfile
import tomllib
from importlib import import_module, metadata
from pathlib import Path

import pytest
from commands import arrays, checkpoints, command, run_here, runs
from loading import perform, summed_energy
from packaging.requirements import Requirement

import srlab

ROOT = Path(__file__).parents[1]


def test_each_dependency_is_bounded_around_the_tested_release():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for requirement in map(Requirement, project["dependencies"]):
        operators = {specifier.operator for specifier in requirement.specifier}
        assert ">=" in operators and operators & {"<", "<="}, requirement
        assert metadata.version(requirement.name) in requirement.specifier


@pytest.fixture
def stored(request, folder, monkeypatch):
    """The energies that a release gave its own states, by name."""
    release = getattr(request, "param", "f401d84")
    with tarfile.open(ROOT / f"tests/data/store-{release}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "stored_physics", raising=False)
    kept = {path: arrays(path) for path in checkpoints(folder)}
    yield json.loads(Path("energies.json").read_text())
    assert kept == {path: arrays(path) for path in kept}


def assert_each_loads(stored):
    script = import_module("stored_script")
    for name, energy in stored.items():
        if name in ("script", "killed"):
            vector = srlab.load(name, state=script.state()).state.to_array()
            assert vector @ (script.hamiltonian.to_sparse() @ vector) == pytest.approx(energy)
        else:
            assert summed_energy(srlab.load(name, trust=True)) == pytest.approx(energy)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'killed' is unfinished")
@pytest.mark.parametrize("stored", ["format-2"], indirect=True)
def test_a_store_of_format_2_reports_loads_and_continues(stored, folder):
    assert "left out" not in command("report")
    assert_each_loads(stored)
    before = [len(runs(folder, stage)) for stage in ("experiment", "train", "evaluate")]
    for name in ("base", "marshall", "projected", "hubbard", "mssr", "heir", "search"):
        perform(f"{name}.yaml")
    assert [len(runs(folder, stage)) for stage in ("experiment", "train", "evaluate")] == before
    perform("projected.yaml", "train.steps=5")
    assert len(runs(folder, "train")) == before[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'killed' is unfinished")
def test_every_run_reports_and_loads(stored):
    output = command("report")
    assert "left out" not in output and "not VarBench's" in output and "so they are not ranked" in output
    # Not as it opened then.
    assert "units, by a sum over all states" in Path("reports/index.html").read_text()
    assert_each_loads(stored)
    Path("stored_physics.py").write_text(Path("stored_physics.py").read_text().replace("h=1.0", "h=2.25"))
    del sys.modules["stored_physics"]
    with pytest.raises(ValueError, match="has changed since the run"):
        srlab.load("factory", trust=True).state  # noqa: B018


@pytest.mark.slow
def test_a_run_continues_unless_a_fix_changes_it(stored, folder, capsys):
    def added(*line):
        before = [len(runs(folder, stage)) for stage in ("experiment", "train", "evaluate")]
        perform(*line)
        return [
            len(runs(folder, stage)) - n
            for stage, n in zip(("experiment", "train", "evaluate"), before, strict=True)
        ]

    assert added("base.yaml") == added("marshall.yaml") == [0, 0, 0]
    assert added("marshall.yaml", "train.steps=5") == added("hubbard.yaml") == [1, 0, 1]
    assert added("mssr.yaml", "update.min_shift=0") == [0, 0, 0]
    reasons = {
        "excited": "another sector",
        "mssr": "another min_shift",
        "factory": "what the factories build",
        "heir": "takes over the sign rule",
    }
    for name, reason in reasons.items():
        assert added(f"{name}.yaml") == [1, 1, 1] and reason in capsys.readouterr().err
    import_module("stored_script").main("killed", 0.01)
    assert "an earlier release made it" in capsys.readouterr().err and len(runs(folder, "script")) == 4


@pytest.mark.slow
def test_a_run_in_a_higher_sector_serves_as_train_init(stored):
    _, report = run_here(
        "excited.yaml", "name=next", "train={init: excited, ramp: [], steps: 1, learning_rate: 1e-12}"
    )
    assert summed_energy(srlab.load("next")) == pytest.approx(stored["excited"])
    assert "is not in the lowest sector" in (report / "index.html").read_text()
