"""What a config means in a store does not follow the defaults."""

import dataclasses
import re
from typing import get_args

import pytest
from commands import TINY, command

from srlab.config.coercion import annotations, choice_in, dump
from srlab.config.physics import Sampling
from srlab.config.stored import essence, implied_for, restored
from srlab.config.trials import at_point, followers
from srlab.experiments.catalog import Schema, load
from srlab.experiments.runner import identify


def sections(annotation):
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        yield annotation
        inner = annotations(annotation).values()
    else:
        choice = choice_in(annotation)
        inner = choice.kinds.values() if choice else get_args(annotation)
    for each in inner:
        yield from sections(each)


def test_every_key_with_a_default_says_what_its_absence_means():
    for kind in set(sections(Schema)):
        optional = {
            field.name for field in dataclasses.fields(kind) if field.default is not dataclasses.MISSING
        }
        assert optional & set(annotations(kind)) == set(implied_for(kind)), kind


def test_a_changed_default_changes_the_fingerprint_and_no_stored_config(monkeypatch):
    before = load(TINY)
    defaults = tuple(3 if value == 20 else value for value in Sampling.__init__.__defaults__)
    monkeypatch.setattr(Sampling.__init__, "__defaults__", defaults)
    monkeypatch.setattr(Sampling.__dataclass_fields__["burn_in"], "default", 3)
    after = load(TINY)
    assert after.sampling.burn_in == 3 and essence(after) != essence(before)
    assert essence(load(TINY, ["sampling.burn_in=20"])) == essence(before)
    for config in (before, after):
        assert restored(Schema, essence(config)) == config == restored(Schema, dump(config))


def test_a_stored_mssr_without_a_least_shift_is_the_papers():
    stored = essence(load(TINY)) | {"update": {"name": "mssr"}}
    assert restored(Schema, stored).update.min_shift == 0 != load(TINY, ["update=mssr"]).update.min_shift


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("no", False),
        ("Off", False),
        ("yes", True),
        ("ON", True),
        ("'no'", "no"),
        ("'nan'", "nan"),
        ("−2", -2),
        (".inf", float("inf")),
        ("n", "n"),
    ],
)
def test_a_factorys_arguments_are_typed_as_other_keys_are(written, value, monkeypatch):
    monkeypatch.setenv("GIVEN", written.strip("'"))
    from_environment = [] if "'" in written else ["system.args.z=${oc.env:GIVEN}"]
    args = load(
        TINY, [f"system={{factory: 'a:b', args: {{x: {written}, y: [{written}]}}}}", *from_environment]
    ).system.args
    assert [repr(args["x"]), repr(args["y"][0])] == [repr(value)] * 2
    assert isinstance(value, str) or repr(args["z"]) == repr(value)


@pytest.mark.parametrize("written", ["nan", "NaN", ".nan", "[1, -nan]", "${oc.env:UNSET,nan}"])
def test_nan_is_refused_in_a_factorys_arguments(written):
    said = command("plan", TINY, "system={factory: 'a:b'}", f"system.args.x={written}", code=2)
    assert re.search("system.args.x.*is not a number", said)


SEARCH = ["experiment=tune_training", "model={name: vit, width: 8}"]


def test_interpolations_follow_a_searched_key():
    linked = [
        "model.heads=${.width}",
        "train.warmup=${model.heads}",
        "train.ramp=[{start: '${train.warmup}'}]",
    ]
    config = load(
        TINY, [*SEARCH, *linked, "update.shift=${train.learning_rate}", "search.space={model.width: [6, 8]}"]
    )
    trial = at_point(config, {"model.width": 6, "train.learning_rate": 0.5})
    assert (trial.model.heads, trial.train.warmup, trial.train.ramp[0].start, trial.update.shift) == (
        6,
        6,
        6,
        0.5,
    )
    assert at_point(config, {"model.width": 6, "model.heads": 2}).train.warmup == 2
    assert set(followers(config)) == {"model.heads", "train.warmup", "train.ramp.0.start"}
    named = load(TINY, [*SEARCH, "update.shift=${train.learning_rate}", "train.steps=${model.width}"])
    assert set(followers(named)) == {"update.shift"}
    assert not followers(load(TINY, [*SEARCH, "train.checkpoint_every=${.steps}"]))


def test_a_trial_leaves_the_lists_of_the_searchs_own_config_alone():
    config = load(TINY, ["experiment=tune_training", "model={factory: 'a:b', args: {x: ['${train.steps}']}}"])
    assert at_point(config, {"train.steps": 4, "update.shift": 1}).model.args == {"x": [4]}
    assert at_point(config, {"update.shift": 1}).model.args == config.model.args == {"x": [8]}


@pytest.mark.parametrize(
    "settings",
    [
        ["search.space={system.j: [1, 2]}"],
        ["search.space={system.size: [[6], [8]]}", "search.objective=variance"],
        ["search.space={evaluation.n_fields: [2, 3]}"],
        ["search.space={model.width: [8, 12]}", "system.j=${model.width}"],
    ],
)
def test_a_search_over_hamiltonians_is_refused(settings):
    assert "changes the Hamiltonian" in command("plan", TINY, *SEARCH, *settings, code=2)


def test_a_search_over_sign_rules_is_not():
    config = load(
        TINY,
        [
            *SEARCH,
            "system={name: heisenberg, size: [2, 4]}",
            "search.space={system.sign_rule: [none, marshall]}",
        ],
    )
    assert at_point(config, {"system.sign_rule": "marshall"}).system.sign_rule == "marshall"


def test_an_experiment_is_not_told_by_the_sections_of_the_others():
    others = ["exact_regression.n_seeds=2", "cost.warmups=9", "robustness.ks=[2]"]
    assert identify(load(TINY, others)) == identify(load(TINY))
    own = ["experiment=update_cost"]
    assert identify(load(TINY, own + others)) != identify(load(TINY, own))
