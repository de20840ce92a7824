import re

import pytest
from commands import command

from srlab.config.sweeps import combinations


def test_the_last_key_varies_fastest():
    assert combinations(["seed=0,1", "scale=smoke", "update.name=sr, auto"]) == [
        ["seed=0", "scale=smoke", "update.name=sr"],
        ["seed=0", "scale=smoke", "update.name=auto"],
        ["seed=1", "scale=smoke", "update.name=sr"],
        ["seed=1", "scale=smoke", "update.name=auto"],
    ]
    assert combinations([]) == [[]]


@pytest.mark.parametrize(
    "values",
    [
        ["[4,4]", "[6,6]"],
        ["{name: sr, shift: 1}", "{name: auto}"],
        ["'a,b'", '"c,\\"d,"', "'e'',f'"],
        ["${oc.env:A,1}", "${oc.env:B,'}'}", "2"],
        ["['],', x]", "Ada's", "Bo's"],
        [""],
    ],
)
def test_only_an_outer_comma_splits(values):
    assert combinations(["k=" + ",".join(values)]) == [[f"k={value}"] for value in values]


def test_a_name_is_never_split():
    assert combinations(["name=a,b,"]) == [["name=a,b,"]]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["seed=0,,1"], "seed: .*empty value"),
        (["seed=0,"], "seed: .*empty value"),
        (["seed=0,1, 0"], "seed: '0' is given twice"),
        (["seed=0,1", "seed=2"], "seed: is swept, and then replaced"),
        (["update.shift=1,2", "update=sr"], "update.shift: is swept, and then replaced by a later 'update='"),
        ([f"k{i}=0,1" for i in range(40)], "1,099,511,627,776 combinations; .* 1,000"),
    ],
)
def test_a_bad_sweep_is_refused(overrides, message, folder):
    assert re.search(message, command("run", "-m", "tfim-train", *overrides, code=2))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed=0,1", "seed: '0,1' has a comma; write a decimal point"),
        ("update.name=sr,auto", "unknown choice 'sr,auto'"),
        ("update=sr,auto", "unknown choice 'sr,auto'"),
        ("scale=smoke,desk", "unknown choice 'smoke,desk'"),
        ("system.size=8,16", "has a comma"),
        ("system.size=[8],[16]", "not valid YAML"),
    ],
)
def test_a_comma_outside_a_sweep_points_to_one(override, message):
    output = command("plan", "tfim-train", override, code=2)
    assert re.search(f"command line: .*{message}.*srlab run -m$", output)


def test_other_errors_do_not_point_to_a_sweep(refusal):
    for arguments in [("seed: 0,1",), ("", "system.size=[8, x]"), ("", "seed=x", "name=a,b")]:
        assert "run -m" not in refusal("extends: tfim-train\n" + arguments[0], *arguments[1:])
