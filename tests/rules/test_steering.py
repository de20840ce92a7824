"""What a fresh batch says of the last update."""

import numpy as np
import pytest

from srlab.rules.auto import cosine, curvature, overshoot, phase_unrest


def test_the_overshoot_is_a_ratio_of_norms():
    target = np.array([[3.0], [4.0]])
    assert [overshoot(target, -2 * target), overshoot(target, 0 * target), overshoot(0 * target, target)] == [
        2,
        0,
        0,
    ]


def test_the_curvature_along_an_eigenvector_is_its_eigenvalue():
    a = np.random.default_rng(0).normal(size=(7, 4))
    values, vectors = np.linalg.eigh(a.T @ a)
    assert [curvature(3 * v, (a @ (3 * v))[:, None]) for v in vectors.T] == pytest.approx(values)
    assert curvature(np.zeros(4), np.zeros((7, 1))) == 0


@pytest.mark.parametrize("measure", [cosine, curvature, overshoot])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("where", [(0,), (1,), (0, 1)])
def test_an_overflow_is_a_divergence_and_never_a_shift(measure, bad, where):
    with np.errstate(over="ignore"), pytest.raises(FloatingPointError, match="not finite"):
        measure(*(np.full((2, 1), bad if i in where else 1.0) for i in range(2)))


@pytest.mark.parametrize(("values", "expected"), [([2.0], 0), ([2.0, 0], 0), ([2.0, 1], 0.25), ([0.0, 1], 1)])
def test_the_phases_unrest_is_a_bounded_ratio_of_variances(values, expected):
    assert phase_unrest(np.array([values])) == expected


def test_a_cosine_ignores_lengths_and_is_zero_for_zero():
    target = np.array([[3.0], [4.0]])
    assert [cosine(target, -5 * target), cosine(target, np.array([[2.0], [0]]))] == pytest.approx([-1, 0.6])
    assert cosine(target, 0 * target) == cosine(0 * target, target) == 0
