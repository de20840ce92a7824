"""`srlab solve`, against exact diagonalisation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from commands import command, runs, stop_at

import srlab
from srlab.experiments.catalog import load, load_question
from srlab.experiments.solve import sectors, trials
from srlab.experiments.solve.settings import questions
from srlab.stages.setup import build_system

pytestmark = pytest.mark.slow
RING = "system: {name: j1j2, size: [10], j2: 0.2, sign_rule: marshall}\n"
FEW = "evaluation={n_samples: 256, lanczos_samples: 64}"


def solve(text, *overrides, code=0):
    Path("system.yaml").write_text(text)
    return " ".join(command("solve", "system.yaml", FEW, *overrides, code=code).split())


def exact(*overrides):
    return build_system(load("system.yaml", ["model=rbm", *overrides]).system).exact_energies(None)[0]


def test_it_resumes_goes_on_and_writes_a_config_that_repeats_it(folder, monkeypatch):
    monkeypatch.setattr("srlab.training.timer.Timer._lap", lambda _: 0.02)  # the same steps on any machine
    with monkeypatch.context() as patch:
        stop_at(patch, 5, KeyboardInterrupt())
        solve(RING, "minutes=0.04", code=130)
    [(stopped, _)] = runs(folder, "train")
    output = solve(RING, "minutes=0.04")
    assert (
        (stopped, "FINISHED") in runs(folder, "train") and "V-score" in output and "zero variance" in output
    )
    first, before = srlab.load("solve"), len(runs(folder, "train"))
    assert first.energy == pytest.approx(exact(), rel=3e-3)
    assert first.config.model.name == "pairs"
    page, listed = Path("reports/solve/index.html").read_text(), srlab.runs()
    assert "from 64 more samples" in page and "name: vit" not in page
    assert "minutes" in listed and not {"model.name", "update.name", "n_parameters"} & set(listed)

    solve(RING, "minutes=0.04")
    assert len(runs(folder, "train")) == before
    solve(RING, "minutes=0.05")
    longer = srlab.load("solve")
    assert len(runs(folder, "train")) == before + 1 and longer.config.train.minutes == pytest.approx(0.01)
    assert longer.config.train.init.endswith(f"@{first.step}")

    for stem, original in (("solve-part-1", first), ("solve", longer)):
        written = yaml.safe_load(Path(f"reports/solve/{stem}.yaml").read_text())
        assert written["train"]["steps"] == original.step and "minutes" not in written["train"]
        command("run", f"reports/solve/{stem}.yaml")
        assert srlab.load(written["name"]).energy == pytest.approx(original.energy, rel=3e-3)


@pytest.mark.soak
@pytest.mark.parametrize("u", [4, 16])
def test_trials_find_a_sector_that_nothing_else_tells(folder, monkeypatch, u):
    """Two electrons of each spin on a ring of six have an open shell. At a large U, every start is far off."""
    monkeypatch.setattr(sectors, "QUICK_STATES", 0)
    solve(f"system: {{name: hubbard, size: [6], electrons: [2, 2], u: {u}}}", "minutes=1")
    tried = pd.read_csv("reports/solve/trials.csv")
    assert len(tried) > 8 and tried["won"].count() == 2
    levels = np.linalg.eigvalsh(build_system(load("system.yaml", ["model=rbm"]).system).sparse.toarray())
    assert srlab.load("solve").energy < levels[0] + (levels[1] - levels[0]) / 4


@pytest.mark.soak
def test_a_varbench_problem_with_a_gap_and_an_observable(folder):
    asked = ["gaps=[{name: triplet, system: {sector: 1}}]", "evaluation.observables=[structure_factor]"]
    output = " ".join(command("solve", "J1J2/square_16_P_0.5", "minutes=1", *asked).split())
    assert "This is VarBench's J1J2/square_16_P_0.5" in output and "best DMRG entry" in output
    assert pd.read_csv("reports/solve/levels.csv")["gap"].max() == pytest.approx(
        33.831693 - 30.371073, abs=0.02
    )
    assert srlab.load("solve").observables.set_index("label")["value"]["2,2"] == pytest.approx(
        0.854146, rel=0.05
    )
    assert Path("reports/solve/gap-1.yaml").exists()


@pytest.mark.soak
@pytest.mark.parametrize(
    ("text", "level"),
    [
        ("system: {name: tfim, size: [8], field: 1}", 0),
        ("system: {name: tv, size: [8], fermions: 4, v: 2}", 0),
        ("system: {name: heisenberg, size: [3, 3], periodic: false, sector: 0.5}", 0),
        ("system: {name: j1j2, size: [8], j2: 0.2}\ntarget: {level: 1}", 1),
        ("system: {name: hubbard, size: [3, 2], electrons: [2, 2], last_side: open}", 0),
        ("system: {factory: 'own:honeycomb'}", 0),
    ],
)
def test_any_system(folder, text, level):
    Path("own.py").write_text(
        "import netket as nk\n"
        "def honeycomb():\n"
        "    graph = nk.graph.Honeycomb([2, 2], pbc=True)\n"
        "    return nk.operator.Heisenberg(nk.hilbert.Spin(0.5, 8, total_sz=0), graph), graph\n"
    )
    solve(text, "minutes=0.3")
    levels = np.linalg.eigvalsh(build_system(load("system.yaml", ["model=rbm"]).system).sparse.toarray())
    assert srlab.load("solve").energy == pytest.approx(levels[level], rel=2e-3)


def test_its_plan_shows_nothing_that_it_has_yet_to_choose(folder):
    shown = yaml.safe_load(command("plan", "solve", "scale=smoke"))
    assert shown["minutes"] == 0.2 and not {"model", "sampling", "update", "train", "n_samples"} & set(shown)


def test_the_candidates_are_one_of_each_star_and_every_real_irrep():
    config = questions(load_question("J1J2/square_36_P_0.8", []))[0]
    _, translations, whole = sectors.projections(config)
    found = sectors.candidates(config, translations, whole)
    assert sorted((each.momentum, each.spin_inversion) for each in found) == [
        (k, z) for k in [(0, 0), (0, 3), (3, 3)] for z in (-1, 1)
    ]
    at_zero = questions(
        load_question("J1J2/square_36_P_0.8", ["target={momentum: [0, 0], spin_inversion: 1}"])
    )[0]
    assert [each.irrep for each in sectors.candidates(at_zero, whole, whole)] == ["A1", "A2", "B1", "B2"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "J1J2/square_16_P_0.5", "model.name=rbm"], "solve chooses this"),
        (["solve", "J1J2/square_16_P_0.5", "minutes=0"], "must be above 0"),
        (["solve", "tfim-train"], "not a family"),
        (["solve", "nowhere/system.yaml"], "neither a file nor a preset"),
        (["run", "j1j2-train", "minutes=2"], "set train.minutes"),
    ],
)
def test_bad_input_stores_nothing(folder, arguments, words):
    assert words in command(*arguments, code=2)
    assert not list(folder.iterdir())


@pytest.mark.soak
def test_screening_keeps_the_sector_that_comes_last(folder, monkeypatch):
    """The lowest triplet of a ring of twelve has the momentum pi, which is the last of seven."""
    monkeypatch.setattr(sectors, "QUICK_STATES", 0)
    monkeypatch.setattr("srlab.experiments.solve.trials._FIELD", 4)
    solve("system: {name: heisenberg, lattice: chain, size: [12], sector: 1}", "minutes=0.2")
    assert srlab.load("solve").energy == pytest.approx(exact(), rel=2e-3)


def test_a_group_is_left_out_if_a_level_could_hide_in_its_larger_irreps(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    Path("rings.py").write_text(
        "import netket as nk\n"
        "def ring(total_sz):\n"
        "    graph = nk.graph.Graph(nk.graph.Chain(6).edges())\n"
        "    return nk.operator.Heisenberg(nk.hilbert.Spin(0.5, 6, total_sz=total_sz), graph), graph\n"
    )

    def widest(system):
        Path("system.yaml").write_text(f"system: {system}")
        return sectors.projections(questions(load_question("system.yaml", []))[0])[-1].symmetry

    assert widest("{factory: 'rings:ring', args: {total_sz: 0}}") != "identity"
    assert widest("{factory: 'rings:ring', args: {total_sz: 1}}") == "identity"
    assert widest("{name: tv, size: [3, 3], fermions: 2, periodic: false}") == "space_group"


@pytest.mark.parametrize("n_entrants", [2, 3, 8])
@pytest.mark.parametrize("n_steps", [600, 2000])
def test_a_race_begins_with_short_runs_and_spends_no_more_than_it_has(n_entrants, n_steps):
    sizes, first = trials._rounds(n_entrants, n_steps)
    lengths = np.diff([0, *(first * 3 ** np.arange(len(sizes)))])
    assert first <= 120 and sizes[-1] == 2
    assert 0.9 * n_steps < lengths @ sizes <= n_steps
