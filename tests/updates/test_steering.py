"""What a fresh batch says of the last update."""

import numpy as np
import pytest

from srlab.errors import NumericalError
from srlab.updates.steering import gain_factors, overshoot, phase_unrest, steer_shift


def test_the_overshoot_is_a_ratio_of_norms():
    target = np.array([[3.0], [4.0]])
    assert [overshoot(target, -2 * target), overshoot(target, 0 * target), overshoot(0 * target, target)] == [
        2,
        0,
        0,
    ]


def test_the_shift_follows_the_overshoot_by_a_bounded_factor():
    found = [steer_shift(10, overshoot, aim=0.5, rate=0.5) for overshoot in (0, 0.32, 0.5, 0.72, 1e30)]
    assert found == pytest.approx([6, 8, 10, 12, 20])


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("where", [(0,), (1,), (0, 1)])
def test_an_overflow_is_a_divergence_and_never_a_shift(bad, where):
    with np.errstate(over="ignore"), pytest.raises(NumericalError, match="not finite"):
        overshoot(*(np.full((2, 1), bad if i in where else 1.0) for i in range(2)))


@pytest.mark.parametrize(("values", "expected"), [([2.0], 0), ([2.0, 0], 0), ([2.0, 1], 0.25), ([0.0, 1], 1)])
def test_the_phases_unrest_is_a_bounded_ratio_of_variances(values, expected):
    assert phase_unrest(np.array([values])) == expected


def test_each_gain_follows_its_own_cosine():
    target = np.ones((3, 3))
    found = gain_factors(target, target * [5, -5, 0], aim=0.5, rate=0.1)
    np.testing.assert_allclose(found, np.exp([0.05, -0.15, 0]))
