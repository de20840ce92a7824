"""The search for matched noise, on gaps that are given by a formula."""

import math
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from srlab.experiments.catalog import load
from srlab.experiments.exact_regression.noise import matched_noise, search
from srlab.experiments.exact_regression.results import Gap
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.stages.context import Done


def searched(gap, offered, target, known=()):
    measured = []

    def measure(step):
        measured.append(step)
        return gap(step)

    best, tried = search(measure, {step: gap(step) for step in known}, offered, target / 1.1, target * 1.1)
    assert tried == sorted([*known, *measured])
    return best, measured


def hump(step):
    return math.exp(-(((step - 400) / 150) ** 2))


@pytest.mark.parametrize("target", [0.002, 0.03, 0.3, 0.7])
def test_a_bracket_is_bisected_over_whole_steps_on_the_earlier_flank(target):
    best, measured = searched(hump, (), target, known=(0, 200, 400, 600))
    assert 1 / 1.1 <= hump(best) / target <= 1.1
    assert isinstance(best, int) and best < 400 and len(measured) <= 6


def test_neighbouring_steps_that_jump_over_are_bisected_further():
    best, _ = searched(lambda step: 10.0**step, (0, 8), 2000)
    assert 3 < best < 4 and 1 / 1.1 <= 10**best / 2000 <= 1.1


def test_nothing_is_measured_beyond_the_first_match():
    assert searched(lambda step: 1 / step, (1, 10, 20, 40), 0.1) == (10, [1, 10])


def test_without_a_match_it_ends_at_the_nearest_gap():
    assert searched(hump, (0, 200, 400, 600), 2) == (400, [0, 200, 400, 600])
    best, measured = searched(lambda step: 1 if step < 2.3 else 3, (0, 4), 2)
    assert best >= 2.3 and len(measured) < 20


@pytest.mark.parametrize(
    ("large", "step"),
    [
        (lambda step: 0.6, 10),
        (lambda step: 2 * math.exp(-step / 500), 400),
        (lambda step: 2 * math.exp(-step / 2000), 1200),
        (lambda step: 3 * math.exp(-((step / 60) ** 2)), 105),
        (lambda step: 0.5 * math.exp(-step), 0),
    ],
    ids=["in range", "above it", "above it to the end of train.steps", "jumps over it", "below it"],
)
def test_the_large_model_moves_until_the_small_one_can_match_it(large, step):
    sizes = ["train={steps: 600, checkpoint_every: 200}", "exact_regression.large_checkpoints=[10, 1200]"]
    config = load("exact-regression", sizes)
    context = SimpleNamespace(config=config, stage=lambda *call, inner: Done("", call[3](MagicMock())))
    study = SimpleNamespace(
        context=context,
        settings=config.section(ExactRegression),
        identity=lambda gap: {},
        gap=lambda name, gap: Done("", Gap(gap, 5, 0)),
        risk=lambda *_: Done("", None),  # there is nothing for the choice to look at
    )
    paths = [SimpleNamespace(model=m, name=m, at=gap) for m, gap in (("small", hump), ("large", large))]
    steps = {r.labels["model"]: r.labels["step"] for r in matched_noise(study, *paths) if r.role == "risk"}
    assert steps["large"] == step and 1 / 1.1 <= large(step) / hump(steps["small"]) <= 1.1
