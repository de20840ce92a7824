"""The report of an evolution in time."""

import re
from pathlib import Path

import netket as nk
import netket.experimental as nkx
import numpy as np
import pandas as pd
import pytest
from commands import command
from states import ISING, SPINS, driver

import srlab

pytestmark = pytest.mark.slow


def test_netkets_own_evolution_is_tabulated_against_time_after_its_training(folder):
    state, tracked = (
        nk.vqs.FullSumState(SPINS, nk.models.RBM(param_dtype=complex), seed=0),
        srlab.MLflowLog("both"),
    )
    driver(state).run(2, tracked, show_progress=False)
    log, qgt = nk.logging.RuntimeLog(), nk.optimizer.qgt.QGTJacobianDense(holomorphic=True, diag_shift=1e-3)
    evolution = nkx.TDVP(ISING, state, nkx.dynamics.Euler(dt=0.125), qgt=qgt)
    evolution.run(0.25, [tracked, log], {"<Z↑>": nk.operator.spin.sigmaz(SPINS, 0)}, show_progress=False)
    printed, table = command("report"), pd.read_csv(folder / "reports/both/quench.csv")
    assert "Over 2 logged steps" in printed and "The mean of <Z↑> went" in " ".join(printed.split())
    assert "infidelity" not in printed and list(table["t"]) == [0, 0.125, 0.25]
    np.testing.assert_allclose(table["<Z↑>"], log["<Z↑>"].Mean.real)


@pytest.mark.draws
def test_the_guides_example_runs_and_its_report_says_how_far_to_trust_it(folder):
    guide, scope = (Path(__file__).parents[2] / "docs" / "dynamics.md").read_text(), {}
    for example in re.findall(r"```python\n(.*?)```", guide, re.DOTALL):
        exec(example, scope)
    printed, table = " ".join(command("report").split()), pd.read_csv(folder / "reports/quench/quench.csv")
    assert "evolved from t = 0 to 0.5." in printed and "Its infidelity is estimated at" in printed
    assert ("passed 1%" in printed) == (table["infidelity_estimate"].max() > 0.01)
    assert {"t", "X", "X_error", "held_out_residual", "energy_drift"} <= set(table)
    assert {path.stem for path in (folder / "reports/quench").glob("*.png")} == {"evolution", "trust"}
