"""The API page and the guide to writing a rule."""

import inspect
import re
import shlex
import sys
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest
from commands import command

import srlab
from docs import make_api

ENTRIES = dict(make_api.entries())


def examples(page):
    return re.findall(r"```python\n(.*?)```", page, re.DOTALL)


def test_the_api_page_is_current():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "run python docs/make_api.py"


@pytest.mark.parametrize("title", ENTRIES)
def test_each_argument_is_documented(title):
    called = make_api.signature(ENTRIES[title])
    documented = make_api.items(make_api.sections(ENTRIES[title]).get("Args", ""))
    assert set(documented) == set(called.parameters if called else ())


@pytest.mark.parametrize("name", srlab.__all__)
def test_each_public_name_has_an_example(name):
    assert "srlab." in make_api.sections(ENTRIES[f"srlab.{name}"]).get("Example", "")


@pytest.mark.parametrize("owner", [srlab.Update, *make_api.NOT_CONSTRUCTED])
def test_no_method_of_the_contract_is_left_out(owner):
    members = inspect.getmembers(owner, lambda x: callable(x) or isinstance(x, property | cached_property))
    assert {f"{owner.__name__}.{name}" for name, _ in members if not name.startswith("_")} <= set(ENTRIES)


@pytest.mark.soak
def test_the_api_pages_examples_run(folder):
    start, *rest = examples(make_api.page())
    scope = {}
    exec(start, scope)
    before = scope["vstate"].expect(scope["hamiltonian"]).mean.real
    for example in rest:
        exec(example, dict(scope))
    assert len(rest) >= len(srlab.__all__)
    assert scope["vstate"].expect(scope["hamiltonian"]).mean.real < before


@pytest.mark.slow
def test_the_guide_goes_from_a_file_to_a_comparison_page(folder, monkeypatch):
    guide = (Path(__file__).parents[1] / "docs" / "own-rule.md").read_text()
    blocks = examples(guide)
    in_file = [block for block in blocks if block.startswith("# my_rules.py")]
    (folder / "my_rules.py").write_text("\n".join(in_file))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "my_rules", raising=False)
    scope = {}
    try:
        exec("\n".join(block for block in blocks if block not in in_file), scope)
        (folder / "mine.yaml").write_text(re.search(r"```yaml\n(.*?)```", guide, re.DOTALL)[1])
        command(*shlex.split(re.search(r"```sh\nsrlab (.*?)```", guide, re.DOTALL)[1]))
    finally:
        sys.modules.pop("my_rules", None)
    assert scope["log"]["Energy"].Mean[-10:].mean().real == pytest.approx(-7.7274, abs=0.1)
    assert scope["log"]["sr"]["scale"].values.min() < 1
    medians = pd.read_csv("reports/mine-sweep/medians.csv")
    assert (
        medians["group"].tolist() == ["update.name=my_rules:CappedSPRING", "update.name=sr"]
        and medians["pairs"][1] == 2
    )
