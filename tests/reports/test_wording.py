"""Numbers, tables and verdicts as people read them."""

import math

import numpy as np
import pandas as pd
import pytest

from srlab.experiments.ablation.claims import falling, u_shape
from srlab.experiments.page.notices import ended_coincident
from srlab.experiments.page.scores import over_checkpoints
from srlab.experiments.page.statistics import paired_interval
from srlab.experiments.page.tables import Table
from srlab.experiments.page.wording import measured
from srlab.store.store import RunInfo


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.051632, 0.003791, "0.0516 ± 0.0038"),
        (-72.54859, 0.000996, "-72.5486 ± 0.0010"),
        (1092.6, 150.4, "1090 ± 150"),
        (9.94e-9, 1.18e-9, "(9.9 ± 1.2)e-9"),
        (0.0, 0.0, "0"),
        (0.051632, math.nan, "0.0516"),
        (math.inf, 1.0, "∞"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert measured(value, error) == text


def test_a_table_reads_plainly_and_its_csv_stays_raw():
    table = Table(
        pd.DataFrame({"method": ["mssr", "Mine"], "residual": 0.05163, "residual_se": [0.00379, np.nan]})
    )
    assert table.cells() == [
        ["Method", "Held-out residual"],
        ["MS-SR", "0.0516 ± 0.0038"],
        ["Mine", "0.0516"],
    ]
    assert table.csv() == "method,residual,residual_se\nmssr,0.05163,0.00379\nMine,0.05163,\n"


@pytest.mark.parametrize("spread", ["se", "sd"])
def test_an_error_that_cannot_be_estimated_is_blank(spread):
    rows = pd.DataFrame({"method": ["a", "a", "b"], "residual": [1.0, 3, 1], "variance": 2.0})
    errors = over_checkpoints(rows, ["method"], spread).filter(like=f"_{spread}")
    assert errors.isna().values.tolist() == [[False, False], [True, True]]
    alone = paired_interval([-1.0])
    assert math.isnan(alone.low) and alone.includes_zero


def curves(*means, noise, seed=0):
    rng = np.random.default_rng(seed)
    # Checkpoints differ far more than shifts do, which only pairing sees through.
    values = np.add(means, rng.normal(0, noise, (6, len(means)))) + rng.uniform(0, 50, (6, 1))
    return pd.DataFrame(values, columns=10.0 ** np.arange(len(means)))


@pytest.mark.parametrize(
    ("means", "verdict"),
    [((3, 2, 1, 2), "holds"), ((3, 2, 1, 1.001), "not resolved"), ((4, 3, 2, 1), "reversed")],
)
def test_a_minimum_within_the_noise_is_no_u(means, verdict):
    assert u_shape(curves(*means, noise=0.05)).verdict == verdict


@pytest.mark.parametrize(
    ("means", "verdict"),
    [((3, 3, 2, 1), "holds"), ((3, 4, 2, 1), "reversed")],
)
def test_a_falling_variance(means, verdict):
    assert falling(curves(*means, noise=0.05)).verdict == verdict


@pytest.mark.parametrize("claim", [u_shape, falling])
def test_noise_alone_seldom_gets_a_verdict(claim):
    verdicts = [claim(curves(*[1] * 8, noise=0.05, seed=seed)).verdict for seed in range(100)]
    assert verdicts.count("not resolved") >= 88


def test_only_quantile_shifts_that_coincide_are_noticed():
    def ended(shifts, **params):
        metrics = {f"shift/{i}": shift for i, shift in enumerate(shifts)}
        return ended_coincident(RunInfo("", "", "FINISHED", 0, False, {}, params, metrics))

    mssr = {"update.name": "mssr", "update.shifts": "null"}
    assert ended([1, 1e-9, 1e-9], **mssr) and not ended([1, 1e-8, 1e-9], **mssr)
    assert not ended([1e-4] * 4, **{"update.name": "bagged"})
