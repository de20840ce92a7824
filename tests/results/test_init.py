"""Starting a run from another's weights."""

import netket as nk
import numpy as np
import pytest
from commands import TINY, last_metrics, runs
from loading import SMALL, checkpoint, interrupt, last, perform, summed_energy

import srlab
from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.experiments.combinations import load_sweep
from srlab.experiments.runner import plan, sweep
from srlab.physics.operators import holds
from srlab.stages.init import SHAPES
from srlab.stages.setup import build_system
from srlab.stages.train import training_identity
from srlab.store.run import Run

pytestmark = pytest.mark.slow


def small(*overrides):
    return perform(TINY, *SMALL, *overrides)


def start_of(store, monkeypatch, *overrides):
    """A run that is stopped at once saves where it starts."""
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 0)
        small(*overrides)
    return checkpoint(store, last(store, "train").id, 0)


def test_a_config_without_it_has_no_trace_of_it():
    assert training_identity(load(TINY))["train"] == {"learning_rate": 0.02}


def test_it_takes_the_weights_and_the_chains_that_fit(store, monkeypatch):
    base = last(store, "train").id
    for word, step in (("base", 4), ("base@2", 2)):
        start = start_of(store, monkeypatch, f"train.init={word}", "system.field=1.1")
        source = checkpoint(store, base, step)
        np.testing.assert_array_equal(start.coordinates, source.coordinates)
        np.testing.assert_equal(start.positions, source.positions)
        assert not start.draws and not any(np.any(value) for value in start.rule_state.values())
    sector = ("system={name: heisenberg, size: [2, 3], periodic: false}", "model.complex=false")
    monkeypatch.setattr("srlab.stages.suitability._share", lambda _: 0)
    start = start_of(store, monkeypatch, "train.init=base", *sector)
    np.testing.assert_array_equal(start.coordinates, checkpoint(store, base, 4).coordinates)
    assert not start.positions


def test_which_chains_fit():
    up_down = np.array([[1, -1, 1, -1]])
    assert holds(nk.hilbert.Spin(0.5, 4, total_sz=0), up_down)
    others = [nk.hilbert.Spin(0.5, 4, total_sz=1), nk.hilbert.Spin(0.5, 6), nk.hilbert.Qubit(4)]
    assert not any(holds(hilbert, up_down) for hilbert in others)
    assert holds(nk.hilbert.SpinOrbitalFermions(4, n_fermions=2), (up_down + 1) // 2)
    assert holds(nk.hilbert.Spin(0.5, 2) * nk.hilbert.Fock(2, 2), np.array([[1, -1, 2, 0]]))


@pytest.mark.parametrize(
    ("system", "ramp"),
    [
        (
            "{name: heisenberg, lattice: chain, size: [6], sign_rule: marshall}",
            "{symmetry: translations, spin_inversion: true}",
        ),
        ("{name: heisenberg, lattice: triangular, size: [3, 2], periodic: false, sign_rule: '120'}", "{}"),
    ],
)
def test_a_run_loads_in_the_physical_frame_and_another_starts_from_that_state(folder, system, ramp):
    small("name=source", f"system={system}", f"train.ramp=[{ramp}]")
    source, plain = srlab.load("source"), load(TINY, [f"system={system}", "system.sign_rule=none"]).system
    vector = np.asarray(source.state.to_array())
    energy = np.vdot(vector, build_system(plain).sparse @ vector).real
    assert energy == pytest.approx(last_metrics("evaluate")["summed_energy"]) == summed_energy(source)
    small(
        "train.init=source",
        f"system={system}",
        "system.sign_rule=none",
        "train.steps=1",
        "train.learning_rate=1e-12",
    )
    assert abs(np.vdot(vector, srlab.load("tiny").state.to_array())) == pytest.approx(1)
    with pytest.raises(InputError, match="a projection or a sign rule that this system cannot have"):
        small("train.init=source", "model.complex=true")
    if "120" in system:  # this system has sign rules too, but not that one
        with pytest.raises(InputError, match=r"cannot have \(system.sign_rule: unknown choice '120'"):
            small("train.init=source", "system={name: j1j2, size: [3, 2], periodic: false}")


def test_the_identity_is_the_sources_id_and_step(store):
    base = last(store, "train").id
    first = small("train.init=base")
    assert srlab.load("tiny").config.train.init == f"{base}@4"
    assert small(f"train.init={base}") == small(f"train.init={base}@4") == first
    small("name=base", "train.steps=6")
    second = small("train.init=base")
    assert not set(first.values()) & set(second.values())
    assert srlab.load("tiny").config.train.init == f"{base}@6"


def test_a_run_that_names_itself_resumes(store, monkeypatch, folder):
    whole = small("name=other", "train.init=base", "train.checkpoint_every=1")
    expected = checkpoint(store, whole["train"], 4).coordinates
    store._client.delete_run(whole["train"])
    command = ("name=base", "train.init=base")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 3)
        small(*command)
    stopped = last(store, "train").id
    with pytest.raises(InputError, match=f"is unfinished; .* write {stopped}@3"):
        small("train.init=base")
    ids = small(*command)
    assert ids["train"] == stopped and small(*command) == ids
    np.testing.assert_array_equal(checkpoint(store, stopped, 4).coordinates, expected)
    small(*command, "system.field=1.1")
    assert srlab.load("base").config.train.init == f"{stopped}@4" and small(*command) == ids


def test_a_sweep_that_names_itself_resumes(store, monkeypatch):
    base, settings = (
        last(store, "train").id,
        load_sweep(TINY, [*SMALL, "name=base", "train.init=base", "seed=1,2"]),
    )
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 3)
        with sweep(settings):
            pass
    with sweep(settings):
        inits = [info.params.get("train.init") for info in store.tagged("srlab.stage", "train")]
    assert inits[1:] == [f"{base}@4"] * 2


@pytest.mark.soak
def test_a_search_over_sources(store):
    base = last(store, "train").id
    search = ("experiment=tune_training", "search.n_trials=1", "search.space={train.init: [base]}")
    first = small(*search)
    assert (
        store.info(Run(store, first["search"]).load()["best"]["run_id"]).params["train.init"] == f"{base}@4"
    )
    small("name=base", "train.steps=6")
    assert small(*search)["search"] != first["search"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["train.init=bass"], "train.init: .*did you mean 'base'"),
        (["train.init=base@3"], "train.init: .*saved steps are: 2, 4"),
        (["train.init=base", "model.alpha=2"], "train.init: .*it has 90 real parameters, and they are 48"),
        (["train.init=base", "system.size=4", "model.complex=true"], "train.init: .*other shapes"),
        (["train.init=base", "experiment=tune_training", "search.space={model.alpha: [1, 2]}"], "it has 90"),
    ],
)
def test_a_misfit_is_refused_before_anything_is_stored(store, folder, overrides, message):
    with pytest.raises(InputError, match=message):
        small(*overrides)
    store._client.delete_tag(last(store, "train").id, SHAPES)  # as the first release left it
    with pytest.raises(InputError, match=message):
        plan(load(TINY, [*SMALL, *overrides]))
    assert len(runs(folder, "experiment")) == len(runs(folder, "train")) == 1


def test_a_source_without_recorded_shapes_fits_its_own_model(store):
    store._client.delete_tag(last(store, "train").id, SHAPES)
    assert plan(load(TINY, [*SMALL, "train.init=base"]))["n_parameters"] == 48


def test_a_plan_makes_no_store(folder):
    with pytest.raises(InputError, match=r"train\.init: there is no store"):
        plan(load(TINY, ["train.init=base"]))
    assert not list(folder.iterdir())
