import codecs
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from commands import command
from hypothesis import given
from hypothesis import strategies as st

from srlab.config.coercion import dump
from srlab.errors import InputError
from srlab.experiments.catalog import load

PRESETS = sorted(path.stem for path in Path(__file__).parents[2].glob("conf/*.yaml"))
CLEAN = """\
extends: tfim-train
name: mine
system:
  size: [16]
update:
  name: spring
  shift: 0.0001
train:
  steps: 1000
"""


@pytest.mark.parametrize("scale", ["smoke", "desk", "paper"])
@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_loads_and_its_resolved_form_loads_the_same(preset, scale, read):
    config = load(preset, [f"scale={scale}"])
    assert read(yaml.safe_dump(dump(config))) == config


def test_the_presets_interpolations():
    assert [arena.train.checkpoints for arena in load("shootout").shootout.arenas] == [[320]] * 5
    for scale, size in [("desk", (6, 2)), ("paper", (4, 4))]:
        systems = load("update-tracking", [f"scale={scale}", "system.size=[2, 2]"]).update_tracking.systems
        assert [system.size for system in systems] == [size] * 3


def test_the_papers_settings():
    tfim, j1j2 = (load(name, ["scale=paper"]) for name in ("tfim-ablation", "j1j2-ablation"))
    assert tfim.diagnosed_steps == list(range(1100, 2001, 100))
    assert [j1j2.n_samples(step - 1) for step in j1j2.diagnosed_steps] == [8192] * 5 + [6000] * 5
    assert [j1j2.train.phase(step).symmetry for step in (199, 200)] == ["identity", "translations"]
    assert [j1j2.train.rate(step) for step in (49, 100, 3650)] == pytest.approx([0.005, 0.01, 0.005])


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        "# größer – für später\n" + CLEAN,
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("0.0001", "1e-4"),
        CLEAN.replace("0.0001", "1E-4"),
        CLEAN.replace("0.0001", ".0001"),
        CLEAN.replace("1000\n", "1e3\n"),
        CLEAN.replace("1000\n", "01000\n"),
        CLEAN.replace("0.0001", '"1e-4"').replace("1000\n", "'1000'\n"),
        CLEAN.replace("spring", '" SPRING "'),
        CLEAN.replace("[16]", "16"),
        CLEAN + "sampling:\nmodel: {}\n",
    ],
)
def test_as_people_write_it(content, read):
    assert read(content) == read(CLEAN)


BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(12)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("  steps", "\tsteps"), "line 9: a tab"),
        (CLEAN + "  steps: 5\n", "line 10: duplicate key 'steps'"),
        (CLEAN.replace("0.0001", "0,0001"), "line 7: update.shift: .*comma"),
        (CLEAN + "sampling: {sweeps: 1,5}", "line 10: sampling.5: .*decimal comma"),
        (CLEAN.replace("0.0001", "nan"), "line 7: update.shift: must be a finite"),
        (CLEAN.replace("steps", "stpes"), "line 9: train.stpes: unknown key; did you mean 'steps'"),
        (CLEAN.replace("spring", "sprung"), "update.name: .*did you mean 'spring'"),
        (CLEAN.replace("1000\n", "10.5\n"), "train.steps: expected a whole number"),
        (CLEAN.replace("1000\n", "[1]\n"), "train.steps: expected a single value"),
        (
            CLEAN.replace("[16]", "[15]"),
            "line 4: system.size: 15 is not a multiple .* nearest valid size is 16",
        ),
        (CLEAN.replace("mine", "grö").encode("cp1252"), "line 2: not UTF-8 text; save the file as UTF-8"),
        ((CLEAN + "# größer").encode("cp1252"), "line 10: not UTF-8 text"),
        (CLEAN.encode("utf-16-be"), "line 1: not UTF-8 text"),
        ("extends: mine.yaml", "a cycle"),
        ("extends: tfim-trian", "line 1: .*did you mean 'tfim-train'"),
        ("", "key: value"),
        (CLEAN + "#" * 300_000, "at most 256 KiB"),
        ("a: " + "[" * 50_000, "levels deep"),
        ("a: &a [*a]", "levels"),
        (BOMB, "10,000 values"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_bad_file_names_itself_the_place_and_the_cause(content, message, refusal):
    assert re.search(rf"mine\.yaml.*{message}", refusal(content))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["train.steps"], "key=value"),
        (["update.shift=-1"], "update.shift: must be"),
        (["update.name=bagged", "update.k=1"], "update.k: .*at least 2"),
        (["update.name=mssr", "update.quantiles=0.5"], "update.quantiles: .*K >= 2"),
        (["diagnostics.k=1"], "diagnostics.k: must be at least 2"),
        (["diagnostics.checkpoints=[33]"], "step 33 is not saved"),
        (["update=sprung"], "update.name: unknown choice"),
        (["scale=huge"], "scale: unknown choice"),
        (["train.steps="], "train.steps: has no value"),
    ],
)
def test_bad_overrides(overrides, message):
    assert re.search(f"command line: .*{message}", command("plan", "tfim-ablation", *overrides, code=2))


def test_a_new_choice_drops_only_the_keys_of_the_old_one():
    config = load(
        "j1j2-train", ["model.name=rbm", "system.name=shastry_sutherland", "train.ramp=[]", "update=mssr"]
    )
    assert vars(config.model) == {"alpha": 2, "complex": None}
    assert config.system.size == (4, 4) and not hasattr(config.update, "shift")
    assert load("tfim-train", ["update.shift=1e-3", "update.name=spring"]).update.shift == 1e-3


@pytest.mark.parametrize("key", ["???", "\\???", "${seed}", "a[0]", "a\\", "_content", "items", "0"])
def test_a_factorys_argument_may_have_any_name(key, read):
    content = f"extends: tfim-train\nmodel: {{factory: 'm:f', args: {{'{key}': {{a: 1, b: [2]}}}}}}"
    args = read(content, f"model.args.{key}.b={{c: 3}}").model.args
    assert args == {key: {"a": 1, "b": {"c": 3}}}


def test_a_factorys_arguments_are_typed_unless_quoted():
    args = load(
        "tfim-train", ["model.factory=m:f", "model.args={a: 1, b: 1e-3, c: '1', d: true, e: [x]}"]
    ).model.args
    assert args == {"a": 1, "b": 1e-3, "c": "1", "d": True, "e": ["x"]}


@given(st.binary(max_size=30), st.integers(0, len(CLEAN)))
def test_any_corruption_loads_or_is_refused_cleanly(read, noise, position):
    try:
        assert read(CLEAN[:position].encode() + noise + CLEAN[position:].encode()).name
    except InputError as error:
        assert "mine.yaml" in str(error)


@given(
    st.sampled_from(
        ["seed", "system", "system.size", "update", "train.ramp", "scale", "scales", "diagnostics.extra"]
    ),
    st.text("[]{}:,-.e1 x'*&!", max_size=8),
)
def test_any_override_loads_or_is_refused_cleanly(key, value):
    try:
        assert load("tfim-ablation", [f"{key}={value}"]).name
    except InputError as error:
        assert key.split(".")[0] in str(error)


def test_importing_srlab_and_checking_a_config_load_nothing_heavy():
    code = (
        "import os, sys; before = dict(os.environ); import srlab, srlab.cli, srlab.experiments.catalog as c; srlab.MSSR();"
        "c.load('tfim-ablation'); assert dict(os.environ) == before;"
        "assert not {'jax', 'mlflow', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", ["نیم\u200cفاصله", "👩\u200d🔬", "=1+1", "${oc.env:HOME}", "a: [b"])
def test_a_name_is_any_line_of_text(name):
    assert load("tfim-train", [f"name={name}"]).name == name


@pytest.mark.parametrize("name", ["j1j2", "heisenberg", "shastry_sutherland"])
def test_no_other_system_inherits_a_transverse_field(name):
    system = f"system={{name: {name}, size: [4, 4]}}"
    assert load("tfim-train", ["system.field=0.7", system]).system == load("tfim-train", [system]).system
