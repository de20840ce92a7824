"""Correlated repeats, and grids that end too soon."""

import numpy as np
import pytest
from numerics import BUDGET, chains, dense, random_batch, rbm

from srlab.diagnostics.grid import ladder, needed, open_sides
from srlab.diagnostics.held_out import score
from srlab.diagnostics.resampling import Resampler
from srlab.regression.backends import Host
from srlab.rules.shifts import PAPER_GRID


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_variance_of_autoregressive_repeats_is_recovered(correlation):
    psi, batch, rng = rbm(), random_batch(200), np.random.default_rng(0)
    banks = rng.normal(size=(60, 8, psi.n_parameters))
    for j in range(1, 8):
        banks[:, j] = correlation * banks[:, j - 1] + np.sqrt(1 - correlation**2) * banks[:, j]
    true = (dense(psi, batch)[0] ** 2).sum()
    plain, allowed = (list(score(psi, batch, dict(enumerate(banks)), a).values()) for a in (False, True))
    assert np.mean([s.correlation for s in plain]) == pytest.approx(correlation, abs=0.04)
    assert np.mean([s.variance for s in allowed]) == pytest.approx(true, rel=0.06)
    assert (np.mean([s.variance for s in plain]) < 0.8 * true) == (correlation > 0)
    assert [s.residual for s in plain] == [s.residual for s in allowed]


def test_two_repeats_have_no_measurable_correlation():
    bank = np.random.default_rng(0).normal(size=(2, rbm().n_parameters))
    plain, allowed = (score(rbm(), random_batch(200), {0: bank}, a)[0] for a in (False, True))
    assert np.isnan(allowed.correlation) and allowed.variance == plain.variance


SHIFTS = [*ladder(PAPER_GRID, "lower"), *PAPER_GRID, *ladder(PAPER_GRID, "upper")]


@pytest.mark.parametrize(
    ("residual", "sides", "ends"),
    [
        (lambda s: 0.1 + 0.01 * np.log10(s / 1e-4) ** 2, [], (1e-8, 0.1)),
        (lambda s: 0.1 + 0.01 * np.log10(s / 1) ** 2, ["upper"], (1e-8, 100)),
        (lambda s: 1 + 1 / (1 + s), ["upper"], (1e-8, 1e3)),  # no shift beats no update
        (lambda s: 0.1 + 0.9 * s / (s + 1e-5), ["lower"], (1e-10, 0.1)),  # no noise to filter
    ],
    ids=["inside", "bracketed", "meets no update", "flat"],
)
def test_a_grid_grows_by_as_many_decades_as_it_needs(residual, sides, ends):
    assert open_sides({shift: residual(shift) for shift in PAPER_GRID}) == sides
    kept = needed({shift: residual(shift) for shift in SHIFTS}, PAPER_GRID, 1.0)
    assert (kept[0], kept[-1]) == ends and np.diff(np.log10(kept)) == pytest.approx(1)


@pytest.mark.parametrize(("room", "made"), [(2**20, 4), (0, 8)])
def test_evaluations_share_the_jacobians_that_fit(room, made, monkeypatch):
    calls, matrix = [], Host.matrix
    monkeypatch.setattr(Host, "matrix", lambda *arguments: calls.append(1) or matrix(*arguments))
    monkeypatch.setattr("srlab.diagnostics.resampling.kept_jacobians", lambda budget: room)
    resampler = Resampler(rbm(), chains(), random_batch(32), BUDGET)
    first, second = (resampler.sweep([1e-3, 1e-2], 2, range(2))["bagged", 1e-2] for _ in range(2))
    assert len(calls) == made and first.residual == second.residual
