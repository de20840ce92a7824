"""Which run, step and config `srlab.load` gives, and what it never imports."""

import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import netket as nk
import numpy as np
import optax
import pytest
from commands import TINY, command, energies
from jax.flatten_util import ravel_pytree
from loading import FACTORIES, SMALL, checkpoint, interrupt, last, perform, summed_energy
from omegaconf import DictConfig, ReadonlyConfigError

import srlab
from srlab.errors import NumericalError
from srlab.store.run import Run

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:.*(checkpoint|trained by|has changed)")]


def unpack(name, folder):
    with tarfile.open(Path(TINY).with_name(name)) as archive:
        archive.extractall(folder, filter="data")


def contents(folder):
    with closing(sqlite3.connect(folder / "mlruns/mlflow.db")) as connection:
        rows = list(connection.iterdump())
    return rows, {path: path.read_bytes() for path in folder.glob("mlruns/artifacts/**/*.*")}


def test_a_run_comes_back_whole_and_the_store_is_unchanged(store, folder):
    before, run = contents(folder), srlab.load("base")
    assert summed_energy(run) == pytest.approx(last(store, "evaluate").metrics["summed_energy"], abs=1e-12)
    positions = checkpoint(store, last(store, "train").id, 4).positions
    np.testing.assert_array_equal(run.state.sampler_state.σ, *positions.values())
    assert type(run.state.sampler.rule).__name__ == "_OneOrAll" and run.state.n_samples == 32
    assert list(run.metrics["energy"].items()) == energies(folder) and run.metrics.index.name == "step"
    assert isinstance(run.config, DictConfig) and run.config.update.momentum == 0.5
    with pytest.raises(ReadonlyConfigError):
        run.config.train.steps = 1
    assert (run.step, run.revisions["train"]) == (4, 1) and contents(folder) == before


def test_config_and_metrics_need_no_jax_and_no_matplotlib(store):
    code = "import srlab, sys; run = srlab.load('base'); run.config, run.metrics; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "mlflow" in modules.split() and not {"jax", "matplotlib"} & set(modules.split())


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("bass", {}, "did you mean 'base'"),
        ("base", {"step": 3}, "the saved steps are: 2, 4"),
        ("base@3", {}, "the saved steps are: 2, 4"),
        ("base@2", {"step": 4}, "names another"),
        ("0123abcd", {}, "no tracked experiment"),
        ("base", {"step": "2"}, "whole number"),
        ("base", {"field": 1.0}, "not a family"),
        ("base", {"trust": "no"}, "True or False"),
        ("base", {"hamiltonian": 1}, "built in"),
    ],
)
def test_bad_arguments(store, name, arguments, message):
    with pytest.raises(ValueError, match=message):
        srlab.load(name, **arguments)


def test_no_store_is_made(folder):
    with pytest.raises(ValueError, match="there is no store"):
        srlab.load("base")
    assert not list(folder.iterdir())


def test_an_extended_run_loads_where_each_experiment_ended(store):
    ids = perform(TINY, *SMALL, "name=longer ${seed}", "train.steps=6")
    words = {"base": 4, "longer ${seed}": 6, ids["train"]: 6, ids["train"][:8]: 6, ids["parent"][:8]: 6}
    for word, step in words.items():
        run = srlab.load(word)
        assert (run.step, len(run.metrics), run.config.train.steps) == (step, step, step)
    assert srlab.load(ids["parent"]).config.name == "longer ${seed}"
    early = srlab.load("base@2").state
    np.testing.assert_array_equal(
        ravel_pytree(early.parameters)[0], checkpoint(store, ids["train"], 2).coordinates
    )


@pytest.mark.parametrize("seed", [0, 1], ids=["an extension of another's run", "its own run"])
@pytest.mark.parametrize(
    ("error", "word", "step"),
    [(KeyboardInterrupt(), "is unfinished", 7), (NumericalError("it is not finite"), "diverged", 6)],
)
def test_a_run_that_fell_short_says_so(store, monkeypatch, seed, error, word, step):
    interrupt(monkeypatch, 7, error)
    with pytest.raises(type(error)):
        perform(TINY, *SMALL, "name=short", f"seed={seed}", "train.steps=10")
    with pytest.warns(UserWarning, match=f"'short' {word}; loading its last good checkpoint, step {step}"):
        run = srlab.load("short")
    assert (run.step, len(run.metrics), run.config.seed) == (step, 7, seed)
    assert srlab.load("base").step == 4


def test_a_damaged_checkpoint_is_passed_over(store):
    store.write(last(store, "train").id, "checkpoints/step_000004.npz", b"PK")
    with pytest.warns(UserWarning, match="damaged or missing; loading its last good checkpoint, step 2"):
        assert srlab.load("base").step == 2


def test_several_training_runs_are_picked_by_id(store):
    command("run", "-m", TINY, *SMALL, "name=both", "update.shift=1e-3,1e-2")
    ids = [info.id for info in store.tagged("srlab.stage", "train")]
    run = srlab.load("both")
    with pytest.raises(ValueError, match=rf"(?s)2 training runs.*{ids[0]}.*1e-3.*{ids[1]}.*1e-2"):
        run.state  # noqa: B018
    assert [srlab.load(each).config.update.shift for each in ids] == [1e-3, 1e-2]
    assert run.metrics.loc[ids[1]].equals(srlab.load(ids[1]).metrics)


def test_a_search_gives_its_best_trial(store):
    space = ("search.n_trials=2", "search.learning_rate=[0.03, 0.04]", "search.prune=false")
    best = Run(store, perform(TINY, *SMALL, "experiment=tune_training", *space)["search"]).load()["best"]
    run = srlab.load("tiny")
    assert run.config.train.learning_rate == best["params"]["learning_rate"]
    assert run.config.search.n_trials == 2 and summed_energy(run) == pytest.approx(best["value"], abs=1e-12)


def test_a_family_in_a_store_of_format_1(folder):
    from srlab.experiments.catalog import load
    from srlab.stages.setup import setup_for

    unpack("store-format-1.tar.xz", folder)
    run = srlab.load("tiny")
    assert len(run.metrics) == 8 and run.config.system.field == [0.8, 1.2]
    for part in ("state", "hamiltonian"):
        with pytest.raises(ValueError, match=r"from 0\.8 to 1\.2; pick one"):
            getattr(run, part)
    for field in (1.3, float("nan")):
        with pytest.raises(ValueError, match="not among them"):
            srlab.load("tiny", field=field)
    run = srlab.load("tiny", field=0.9)
    hilbert = run.state.hilbert
    ising = nk.operator.Ising(hilbert, nk.graph.Chain(6), h=0.9, J=-1.0)
    np.testing.assert_allclose(run.hamiltonian.to_dense(), ising.to_dense())
    states = hilbert.all_states()
    logs = setup_for(load(TINY)).model.apply(run.state.variables, np.c_[states, np.full(64, 0.9)])
    np.testing.assert_allclose(run.state.log_value(states), logs, atol=1e-13)
    run.state.n_samples = 4096
    sampled = run.state.expect(run.hamiltonian)
    assert abs(sampled.mean - summed_energy(run)) < 4 * sampled.error_of_mean


def test_a_run_of_an_earlier_revision_is_labelled(folder):
    unpack("store-format-1-autosr.tar.xz", folder)
    with pytest.warns(UserWarning, match="trained by revision 0 of AutoSR"):
        run = srlab.load("tiny", field=1.0)
    assert run.revisions["AutoSR"] == 0 and summed_energy(run) < -6


def test_factories_are_imported_only_on_trust(store, folder, monkeypatch):
    source = folder / "theirs.py"
    source.write_text(FACTORIES)
    (folder / "their_rule.py").write_text(FACTORIES)
    sections = (
        "system={factory: 'theirs:system'}",
        "model={factory: 'theirs:model'}",
        "update={factory: 'their_rule:rule'}",
    )
    with monkeypatch.context() as patch:
        patch.syspath_prepend(folder)
        perform(TINY, *SMALL, *sections)
    stored, path = last(store, "evaluate").metrics["summed_energy"], list(sys.path)
    own = sys.modules.pop("theirs")
    del sys.modules["their_rule"]

    run = srlab.load("tiny")
    assert run.config.model.factory == "theirs:model" and len(run.metrics) == 4
    with pytest.raises(ValueError, match=r"theirs:system.*trust=True.*hamiltonian="):
        run.hamiltonian  # noqa: B018
    with pytest.raises(ValueError, match=r"theirs:model.*trust=True.*model="):
        srlab.load("tiny", hamiltonian=own.system()).state  # noqa: B018
    given = srlab.load("tiny", hamiltonian=own.system(), model=own.Net(6, 2))
    assert summed_energy(given) == pytest.approx(stored, abs=1e-12)
    renamed = nk.models.RBM(alpha=2 / 6, use_hidden_bias=False, use_visible_bias=False, param_dtype=float)
    assert srlab.load("tiny", hamiltonian=own.system(), model=renamed).state.n_parameters == 12
    in_other_shapes = nk.models.RBM(
        alpha=1 / 6, use_hidden_bias=False, use_visible_bias=False, param_dtype=complex
    )
    for model, cause in ((own.Net(6, 3), "it has 18 real parameters"), (in_other_shapes, "other shapes")):
        with pytest.raises(ValueError, match=cause):
            srlab.load("tiny", hamiltonian=own.system(), model=model).state  # noqa: B018
    other = nk.operator.spin.sigmaz(nk.hilbert.Spin(0.5, 4), 0)
    with pytest.raises(ValueError, match="configurations are not in"):
        srlab.load("tiny", hamiltonian=other, model=own.Net(6, 2)).state  # noqa: B018
    perform(TINY, *SMALL, "name=heir", "train.init=tiny", "model={factory: 'loading:twelve_weights'}")
    assert "theirs" not in sys.modules

    assert summed_energy(srlab.load("tiny", trust=True)) == pytest.approx(stored, abs=1e-12)
    del sys.modules["theirs"]
    source.write_text(FACTORIES.replace("0.3 *", "0.45 *"))
    with pytest.raises(ValueError, match="'theirs:model' now builds another model"):
        srlab.load("tiny", trust=True).state  # noqa: B018
    del sys.modules["theirs"]
    source.write_text(FACTORIES.replace("h=1.0", "h=1.001"))
    with pytest.raises(ValueError, match="'theirs:system' now builds another system"):
        srlab.load("tiny", trust=True).hamiltonian  # noqa: B018
    del sys.modules["theirs"]
    source.write_text(FACTORIES.replace("Rngs(0)", "Rngs(17)") + "\nLATER = 1")
    assert summed_energy(srlab.load("tiny", trust=True)) == pytest.approx(stored, abs=1e-12)
    del sys.modules["theirs"]
    assert "their_rule" not in sys.modules and sys.path == path


def test_a_script_has_metrics_and_params_but_no_state(store):
    base, log = srlab.load("base"), nk.logging.RuntimeLog()
    driver = srlab.VMC(base.hamiltonian, optax.sgd(0.01), variational_state=base.state)
    driver.run(3, out=[log, srlab.MLflowLog("mine", params={"h": 1.5, "label": "007"})], show_progress=False)
    run = srlab.load("mine")
    np.testing.assert_allclose(run.metrics["energy"], log["Energy"].Mean)
    assert (run.config.h, run.config.label, run.config.n_samples) == (1.5, "007", 32)
    with pytest.raises(ValueError, match="'mine' has no saved state"):
        run.state  # noqa: B018
