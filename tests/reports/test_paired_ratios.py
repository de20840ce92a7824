import numpy as np
import pandas as pd
import pytest

from srlab.experiments.shootout.report import _against_auto


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "last", [(np.inf, 1), (1, np.inf), (np.inf, np.inf), (-1, 1), (1, -1), (-9, -1), (0, 1)]
)
def test_a_seed_without_two_positive_finite_errors_is_no_pair(last):
    errors = {"sr": [2, 8, last[0]], "auto": [1, 1, last[1]]}
    runs = pd.DataFrame(
        {"method": method, "seed": seed, "error": float(error), "noise": 0.0}
        for method, own in errors.items()
        for seed, error in enumerate(own)
    )
    (row,) = _against_auto("arena", runs)
    assert row["pairs"] == 2 and row["paired_ratio"] == pytest.approx(4)
