from types import SimpleNamespace

import pytest

from srlab.experiments.exact_regression.report import _verdict


@pytest.mark.parametrize(
    ("comparison", "gap", "risk", "error", "expected"),
    [
        ("noise", 2, 3, 0.1, "as in"),
        ("noise", 2, 1, 0.1, "unlike"),
        ("noise", 2, 3, 0.5, "not resolve"),
        ("state", 1, 1, 0.1, "as in"),
        ("state", 1, 3, 0.1, "unlike"),
        ("state", 3, 1, 0.1, "unlike"),
        ("state", 1, 1, 0.5, "not resolve"),
        ("state", 1, 1, float("nan"), "not resolve"),
    ],
)
def test_risks_within_their_errors_get_no_verdict(comparison, gap, risk, error, expected):
    small = SimpleNamespace(gap=2, risk=2, risk_se=error, batches=10)
    large = SimpleNamespace(gap=gap, risk=risk, risk_se=0.01, batches=10)
    assert expected in _verdict(comparison, small, large)
