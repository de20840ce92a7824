"""Each piece alone."""

import numpy as np
from numerics import dense, random_batch, rbm, rule_step

import srlab
from srlab.rules.pieces import cap, clip


def noise(psi, size):
    return size * np.random.default_rng(1).normal(size=psi.n_parameters)


def test_clipping_pulls_in_outliers_and_keeps_their_phase():
    values = np.array([[1.0, 0], [0, -1], [0, 0], [6, -8]])
    np.testing.assert_allclose(clip(values, 5 / 3), [[1, 0], [0, -1], [0, 0], [3, -4]])
    assert not clip(0 * values, 5).any()


def test_momentum_shrinks_towards_the_last_update():
    psi, batch = rbm(), random_batch(24)
    (a, y), last = dense(psi, batch), noise(psi, 1)
    found = (
        srlab.SPRING(shift=0.1, momentum=0.8).update(rule_step(psi, batch), {"previous": last})[0].direction
    )
    np.testing.assert_allclose(a.T @ a @ found + 0.1 * found, a.T @ y + 0.1 * 0.8 * last, atol=1e-10)


def test_a_cap_only_shortens():
    assert [cap(np.array(change), 2.5) for change in ([3, 4], [0.3, 0.4], [0, 0])] == [0.5, 1, 1]
