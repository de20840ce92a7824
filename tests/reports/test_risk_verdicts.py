"""The exact regression's verdicts come from intervals over the seeds that count."""

import math
from types import SimpleNamespace

import pytest

from srlab.experiments.exact_regression.pairs import Pair, why_unmatched
from srlab.experiments.exact_regression.report import judge
from srlab.experiments.page.document import Document

ABOVE, BELOW, ACROSS = (2, 3, 2.5), (0.5, 0.4, 0.6), (2, 3, 0.9)


def pair(comparison, seed, gap, risk, obstacle=None):
    results = {"small": SimpleNamespace(gap=2, risk=3), "large": SimpleNamespace(gap=2 * gap, risk=3 * risk)}
    return Pair(comparison, seed, {k: SimpleNamespace(result=v) for k, v in results.items()}, obstacle)


def judged(pairs):
    document = Document("")
    judge(pairs, pairs[0].comparison, document)
    return document.findings[0], document.figures


@pytest.mark.parametrize(
    ("comparison", "gaps", "risks", "expected"),
    [
        ("noise", (1, 1, 1), ABOVE, "as in the paper"),
        ("noise", (1, 1, 1), BELOW, "unlike the paper"),
        ("noise", (1, 1, 1), ACROSS, "not resolved"),
        ("state", BELOW, BELOW, "as in the paper"),
        ("state", BELOW, ABOVE, "unlike the paper"),
        ("state", ABOVE, BELOW, "unlike the paper"),
        ("state", BELOW, ACROSS, "not resolved"),
        ("state", ACROSS, BELOW, "not resolved"),
        ("state", (0.5, 0.4, 0), BELOW, "not resolved"),
    ],
)
def test_an_interval_that_includes_one_resolves_nothing(comparison, gaps, risks, expected):
    finding, _ = judged([pair(comparison, seed, gaps[seed], risks[seed]) for seed in range(3)])
    assert finding.endswith(f": {expected}.")


def test_the_interval_is_of_the_log_ratios_of_the_seeds_that_count():
    counted = [pair("noise", seed, 1, math.exp(seed)) for seed in (1, 2, 3)]
    finding, figures = judged([*counted, pair("noise", 4, 1.5, 1e-3, "unmatched")])
    half = 4.302653 / math.sqrt(3)  # Student's t at two degrees of freedom
    found = [math.log(figures[f"risk_ratio{end}/noise"]) for end in ("_low", "", "_high")]
    assert found == pytest.approx([2 - half, 2, 2 + half]) and "3 of 4 seeds" in finding


@pytest.mark.parametrize("n_counted", [0, 1])
def test_one_seed_gives_no_verdict(n_counted):
    finding, _ = judged([pair("noise", s, 1, 9, None if s < n_counted else "unmatched") for s in range(5)])
    assert f"no verdict: {n_counted} of 5 seeds" in finding and "paper" not in finding


@pytest.mark.parametrize(
    ("gaps", "matched"),
    [((1, 1.09), True), ((1, 1.11), False), ((1.11, 1), False), ((0, 0), False), ((1e-15, 1e-15), False)],
)
def test_gaps_match_within_the_tolerance_and_above_round_off(gaps, matched):
    risks = [SimpleNamespace(gap=gap, target_variance=5) for gap in gaps]
    assert (why_unmatched(risks, 0.1) is None) == matched
