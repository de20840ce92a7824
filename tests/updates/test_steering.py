"""What a fresh batch says of the last update."""

import numpy as np
import pytest

from srlab.updates.steering import gain_factors, overshoot, phases_first, steer_shift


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


@pytest.mark.parametrize(
    ("values", "expected"), [([2.0], [1]), ([2.0, 0], [1, 4]), ([2.0, 1], [1 / 2, 4]), ([0.0, 1], [1 / 5, 4])]
)
def test_the_amplitude_waits_for_the_phase(values, expected):
    assert list(phases_first(np.array([1.0, 4.0]), np.array([values]), strength=4)) == expected


def test_each_gain_follows_its_own_cosine():
    target = np.ones((3, 3))
    found = gain_factors(target, target * [5, -5, 0], aim=0.5, rate=0.1)
    np.testing.assert_allclose(found, np.exp([0.05, -0.15, 0]))
