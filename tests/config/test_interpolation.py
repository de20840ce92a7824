import json
import re
from operator import attrgetter

import pytest
from commands import command
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.redaction import revealed

BASE = "system: {name: tfim, size: [8]}\n"
FACTORY = BASE + "model:\n  factory: m:f\n  args:\n"


@pytest.fixture(autouse=True, scope="module")
def environment():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"N": "12", "RULE": "auto", "SCALE": "smoke", "TRAP": "${seed}"}.items():
            patch.setenv(f"MY_{name}", value)
        patch.delenv("MY_UNSET", raising=False)
        yield


@pytest.mark.parametrize(
    ("content", "overrides", "key", "value"),
    [
        ("train: {warmup: '${train.steps}'}", [], "train.warmup", 100),
        ("train: {warmup: '${.steps}', steps: 5}", ["train.steps=1e3"], "train.warmup", 1000),
        ("", ["seed=${system.size.0}"], "seed", 8),
        ("seed: ${model.width}", [], "seed", 24),
        (
            "seed: ${system.size.0}",
            ["system.size=${diagnostics.checkpoints}", "diagnostics.checkpoints=[6]"],
            "seed",
            6,
        ),
        ("seed: ${system.size[-1]}", ["system.size=['${model.width}']"], "seed", 24),
        ("seed: ${model.alpha}\nmodel: rbm", [], "seed", 2),
        ("seed: ${update.k}\nupdate: {name: '${oc.env:MY_UNSET,bagged}'}", [], "seed", 4),
        ("seed: ${oc.env:MY_N}", [], "seed", 12),
        ("seed: ${oc.env:MY_UNSET,${train.steps}}\ntrain: {steps: '${oc.env:MY_N}'}", [], "seed", 12),
        ("sampling: {n_chains: '${oc.env:MY_UNSET,null}'}", [], "sampling.n_chains", None),
        ("seed: ${nothing}", ["seed=1"], "seed", 1),
        ("name: run-${seed}-${scale}-${update.name}", ["seed=03", "update=SR"], "name", "run-3-desk-sr"),
        ("name: ${seed}-${nothing}-${train.no}-${.no}-${", [], "name", "0-${nothing}-${train.no}-${.no}-${"),
        ("name: \\${seed}-\\\\${seed}", [], "name", "${seed}-\\0"),
        ("name: ${oc.env:MY_TRAP}", [], "name", "${seed}"),
        ("tracking: {experiment: '${name}'}", ["name=${seed}"], "tracking.experiment", "${seed}"),
        (
            "tracking: {experiment: '${name}'}",
            ["scale=${oc.env:MY_SCALE}"],
            "tracking.experiment",
            "mine-smoke",
        ),
    ],
)
def test_an_interpolation_sees_all_layers_and_the_defaults(content, overrides, key, value, read):
    assert attrgetter(key)(read(BASE + content, *overrides)) == value


def test_a_relative_key_climbs_out_of_a_list(read):
    assert read(BASE + "train: {ramp: [{start: '${...steps}'}]}").train.ramp[0].start == 100


@pytest.mark.parametrize(
    ("interpolated", "written"),
    [
        ("update.name=${oc.env:MY_RULE}", "update.name=auto"),
        ("update=${oc.env:MY_UNSET,spring}", "update=spring"),
        ("model=${exact_regression.small_model}", "model={name: rbm, alpha: 1}"),
    ],
)
def test_an_interpolated_choice_inherits_as_a_written_one(interpolated, written):
    assert load("exact-regression", [interpolated]) == load("exact-regression", [written])


def test_an_override_merges_into_an_interpolated_section(read):
    content = BASE + "model: {name: vit, depth: 5}\nexact_regression:\n  small_model: ${model}"
    config = read(content, "exact_regression.small_model.width=8")
    small = config.exact_regression.small_model
    assert (small.depth, small.width, config.model.width) == (5, 8, 24)


def test_a_factorys_argument_has_the_type_of_what_it_names(read):
    written = {
        "number": ("1", 1),
        "word": ("'1'", "1"),
        "of_number": ("'${.number}'", 1),
        "of_word": ("${.word}", "1"),
        "of_list": ("${system.size}", [8]),
        "of_steps": ("${train.steps}", 1000),
        "variable": ("${oc.env:MY_N}", 12),
        "quoted_variable": ("'${oc.env:MY_N}'", "12"),
        "joined": ("${.number}e3", 1000.0),
        "quoted_joined": ("'${.number}e3'", "1e3"),
    }
    content = FACTORY + "".join(f"    {key}: {source}\n" for key, (source, _) in written.items())
    args = read(content, "train.steps='1e3'").model.args
    assert json.dumps(revealed(args)) == json.dumps({key: value for key, (_, value) in written.items()})


@pytest.mark.parametrize(
    "word",
    ["???", "\\???", "${", "${}", "C:\\${x}\\", "export X=${SLURM_JOB_ID}", "${A:-1} \\${B} ${#c[@]} $seed"],
)
def test_other_text_stays_text(word, read):
    content = FACTORY + f"    a: 1\n    b: ${{.a}}\njobs: {{slurm: {{setup: ['{word}']}}}}\nname: '{word}'"
    config = read(content, f"model.args.a='{word}'")
    assert config.jobs.slurm == {"setup": [word]} and config.name == word
    assert config.model.args == {"a": word, "b": word}


def test_no_other_resolver_is_called(read):
    calls = []
    OmegaConf.register_resolver("spy", lambda *arguments: calls.append(arguments))
    try:
        for word in ["${spy:1}", "${oc.env:MY_UNSET,${spy:1}}", "${${oc.env:MY_UNSET,spy}:1}"]:
            assert "spy" in read(BASE + f"name: {word}").name
            with pytest.raises(InputError, match=r"line 2: seed: .*spy"):
                read(BASE + f"seed: {word}")
    finally:
        OmegaConf.clear_resolver("spy")
    assert not calls


def chain(first, link, length, order=reversed):
    links = [f"    a{i + 1}: {link.replace('@', f'${{.a{i}}}')}\n" for i in range(length)]
    return FACTORY + f"    a0: {first}\n" + "".join(order(links))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BASE + "seed: ${train.stpes}", r"line 2: seed: '\$\{train.stpes\}' names no key"),
        (BASE + "seed: ${nothing}", r"line 2: seed: '\$\{nothing\}' names no key"),
        (BASE + "name: a${seed}\nseed: ${....x}", r"line 3: seed: .* names no key"),
        (FACTORY + "    a: ${model.widht}", r"line 5: model.args.a: '\$\{model.widht\}' names no key"),
        (BASE + "seed: ${train.steps}\ntrain:\n  steps: ${seed}", "line 2: .*seed -> train.steps -> seed"),
        (BASE + "name: a${name}", "line 2: name: a cycle"),
        (BASE + "seed: ${seed}", "line 2: seed: a cycle .*seed -> seed"),
        (FACTORY + "    a: ${model}", "line 5: model.args.a: a cycle"),
        (BASE + "seed: ${oc.env:MY_UNSET}", "line 2: seed: the environment variable 'MY_UNSET' is not set"),
        (BASE + "seed: ${train.decay}", "line 2: seed: expected a number, not 'constant'"),
        (BASE + "seed: ${a b}", "line 2: seed: .* is not a valid interpolation"),
        (BASE + "name: a${train}", "line 2: name: .* a whole section"),
        (BASE + "train: {warmup: ${.steps}}", "line 2: not valid YAML: .*quote an interpolation"),
        (chain("xx", "@@", 30), "model.args.a17: .*256 KiB"),
        (chain([1] * 101, "@" * 100, 1), "10,000 values"),
        (chain("1", "@", 33), "chain of over 32"),
        (chain("1", "@", 33, list), "chain of over 32"),
        (BASE + "name: " + "${seed}" * 1001, "at most 1,000 interpolations"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_interpolation_names_both_ends(content, message, refusal):
    assert re.search(rf"mine\.yaml.*{message}", refusal(content))


def test_lists_that_multiply_are_stopped_at_the_limit(refusal, monkeypatch):
    monkeypatch.setattr("srlab.config.interpolation.MAX_VALUES", 700)
    assert "700 values" in refusal(chain("1", str(["@"] * 25), 8).replace("${.a", "${..a"))


@pytest.mark.parametrize("order", [list, reversed])
def test_the_longest_chain_is_resolved(order, read):
    assert read(chain("7", "@", 32, order)).model.args["a32"] == 7


def test_the_system_alone_resolves_only_what_it_needs():
    overrides = ["system.size=${model.width}", "seed=${oc.env:MY_UNSET}"]
    assert command("exact", "tfim-train", *overrides) == command("exact", "tfim-train", "system.size=16")


WORDS = ["${", "${", "}", "}", ".", "seed", "model", "system.size", "name", "oc.env:", *",[]0\\"]


@given(
    st.sampled_from(["seed", "name", "model", "scale", "update", "evaluation", "jobs"]),
    st.lists(st.sampled_from(WORDS), max_size=7).map("".join),
)
def test_any_interpolation_loads_or_is_refused_cleanly(read, key, value):
    try:
        assert read(BASE + f"{key}: '{value}'").name
    except InputError as error:
        assert "mine.yaml" in str(error)
