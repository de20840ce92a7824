import json
import pickle

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf, ReadonlyConfigError

from srlab.config.coercion import build, dump
from srlab.config.interpolation import frozen
from srlab.config.keys import ABSENT, value_at, with_values
from srlab.errors import SettingError
from srlab.experiments.catalog import load

FACTORY = ["model.factory=m:f", "model.args={n: 1, x: 0.5, word: '2', inner: {on: true}}"]


@pytest.mark.parametrize(
    "values",
    [
        {"model.width": 32, "update.name": "spring"},
        {"update": "auto", "train.steps": "1e2"},
        {"update": {"name": "bagged", "k": 3}, "update.shift": 0.5},
        {"model.name": "rbm", "system.size": [8]},
        {"model.factory": "m:f", "model.args.n": 3},
    ],
)
def test_values_change_a_config_as_overrides_do(values):
    overrides = [f"{key}={json.dumps(value)}" for key, value in values.items()]
    assert with_values(load("tfim-train"), values) == load("tfim-train", overrides)


def test_values_are_never_interpolated_and_leave_the_original_alone():
    config = load("tfim-train", [*FACTORY, "name=${seed}"])
    changed = with_values(config, {"model.args.inner.a": "${seed}", "model.args.x": "???"})
    assert changed.name == "${seed}"
    assert changed.model.args == {"n": 1, "x": "???", "word": "2", "inner": {"on": True, "a": "${seed}"}}
    assert config.model.args["inner"] == {"on": True}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"model.widht": 8}, "model.widht: unknown key; did you mean 'width'"),
        ({"model.width": 8.5}, "model.width: expected a whole number"),
        ({"train.steps": "${seed}"}, "train.steps: expected a number"),
        ({"system.size": (15,)}, "system.size: 15 is not a multiple"),
        ({"train..steps": 1}, "train..steps: is not a key"),
    ],
)
def test_a_bad_value_names_its_key(values, message):
    with pytest.raises(SettingError, match=message):
        with_values(load("tfim-train"), values)


def test_a_keys_value_and_type():
    config = load("tfim-train", FACTORY)
    for key, value, kind in [
        ("seed", 0, int),
        ("sampling.n_chains", None, type(None)),
        ("update.shift", 1e-4, float),
        ("update.name", "sr", str),
        ("model.args.n", 1, int),
        ("model.args.x", 0.5, float),
        ("model.args.inner.on", True, bool),
        ("system.field", [0.8, 1.2], list),
    ]:
        assert value_at(config, key) == value and type(value_at(config, key)) is kind
    assert value_at(config, "model.args.wrod") is value_at(config, "seed.x") is ABSENT


def test_stored_data_reads_back_as_it_was():
    config = load(
        "tfim-train", [*FACTORY, "name=${oc.env:HOME}", r"model.args.t=['???', '\${seed}', 'true']"]
    )
    assert config.model.args["t"] == ["???", "${seed}", "true"]
    stored = json.dumps(dump(config))
    assert json.dumps(dump(build(type(config), json.loads(stored)))) == stored


@given(
    st.lists(st.sampled_from(["${", "}", "\\", "???", "$", "{", "a", "'", "\n", "oc.env:HOME"])).map("".join)
)
@example("???")
@example("\\???")
@example("\\\\${a}\\")
def test_frozen_text_reads_back_the_same(word):
    data = {"a": word, "b": {"c": [word, 1, None], word: 2}}
    config = frozen(data)
    assert config.a == config.b.c[0] == pickle.loads(pickle.dumps(config)).a == word
    assert OmegaConf.to_container(config, resolve=True, throw_on_missing=True) == data


def test_frozen_data_is_read_only():
    config = frozen({"train": {"steps": 1}})
    with pytest.raises(ReadonlyConfigError):
        config.train.steps = 2


def test_dotted_keys_of_a_free_section_survive_merging(read):
    content = (
        "extends: tfim-train\nsearch: {space: {update.shift: {low: 1e-6, high: 1}, update: [{name: sr}]}}"
    )
    space = "search.space={update.shift: {high: 2}, system.size: [[8], [16]]}"
    assert read(content, space, "search.space.model.width=[16,32]").search.space == {
        "update.shift": {"low": 1e-6, "high": 2},
        "update": [{"name": "sr"}],
        "system.size": [[8], [16]],
        "model": {"width": [16, 32]},
    }
