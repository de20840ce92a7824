"""Extrapolations, whose error must cover the exact answer."""

import numpy as np
import pandas as pd
import pytest
from commands import TINY, command

TFIM = [
    "experiment=train",
    "model.alpha=2",
    "sampling.n_samples=256",
    "update={name: sr, shift: 1e-3}",
    "evaluation.n_samples=4096",
]


def exact(sites, field):
    return -np.sqrt(1 + field**2 - 2 * field * np.cos(np.pi * (2 * np.arange(sites) + 1) / sites)).sum()


def fit(name, kind):
    command("compare", name, "--fit", kind)
    row = pd.read_csv("reports/compare/fit.csv").iloc[0]
    return row["value"], row["error"]


@pytest.mark.slow
@pytest.mark.draws
def test_zero_variance(folder):
    for steps in (20, 30, 45):  # one training run, extended twice
        command("run", TINY, *TFIM, "system.field=1.5", "name=steps", f"train.steps={steps}")
    value, error = fit("steps", "variance")
    worst = pd.read_csv("reports/compare/compare.csv")["summed_energy"].max()
    assert (
        abs(value - exact(6, 1.5)) < error < worst - exact(6, 1.5)
        and (folder / "reports/compare/fit.png").exists()
    )
    assert "needs sound energies at 3 sizes" in command("compare", "steps", "--fit", "size", code=2)


@pytest.mark.soak
def test_infinite_size(folder):
    command(
        "run", "-m", TINY, *TFIM, "system.field=1", "name=sizes", "train.steps=200", "system.size=4,6,8,10"
    )
    value, error = fit("sizes", "size")
    assert abs(value + 4 / np.pi) < error < abs(exact(10, 1) / 10 + 4 / np.pi)
    assert "share a Hamiltonian" in command("compare", "sizes", "--fit", "variance", code=2)
