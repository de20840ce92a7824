"""A report opens with the soundest estimate, and ranks only what can be ranked."""

import json
from pathlib import Path

import netket as nk
import pandas as pd
import pytest
from commands import TINY, command, run_here, runs
from loading import SMALL, perform
from resumable import GRAPH, HILBERT, logger, noisy, run, state

pytestmark = pytest.mark.slow


def test_the_opening_drops_what_the_checks_reject(folder):
    context, _ = run_here(TINY, *SMALL)
    (evaluation, _), sound = (
        runs(folder, "evaluate")[0],
        {"energy": -7.7, "energy_error": 0.01, "exact_energy": -7.727},
    )
    stored = json.loads(context.store.read(evaluation, "result.json")) | sound | {"summed_energy": None}

    def opening(**changes):
        context.store.write(evaluation, "result.json", json.dumps(stored | changes).encode())
        return " ".join(command("report", "tiny").split("\n\n")[0].split())

    assert "the energy is -7.700 ± 0.010" in opening()
    assert "the energy is -7.71 in Pauli units, by a sum" in opening(summed_energy=-7.71)
    for summed in (None, -7.71):
        text = opening(energy=-13.1, summed_energy=summed)
        assert (
            "-13.1" not in text and "is dropped" in text and ("no sound energy" in text) == (summed is None)
        )
        assert (
            "is dropped" in command("compare", "tiny")
            and "-13.1" not in Path("reports/compare/medians.csv").read_text()
        )
    context.store.log(evaluation, params={"evaluation.lanczos_samples": "64"})
    assert "Lanczos step the energy is -7.7200" in opening(lanczos_energy=-7.72, lanczos_energy_error=0.002)
    for energy, error in [(-20.0, 15.0), (-7.9, 0.001), (-7.0, 0.001)]:
        assert "Lanczos" not in opening(lanczos_energy=energy, lanczos_energy_error=error)
    context.store.log(
        evaluation, tags={"srlab.warnings": "The training chains disagree with fresh chains: ..."}
    )
    assert "no sound energy" in opening()


def test_a_name_stands_for_all_its_seeds_and_only_one_hamiltonian_is_ranked(folder):
    def script(name, seed, field):
        driver = noisy(state(seed), nk.operator.IsingJax(HILBERT, GRAPH, h=field))
        run(driver, 1, logger(name, None, params={"seed": seed}))

    for seed in range(2):
        script("seeds", seed, 1.0)
        script("disorder", seed, 1.0 + seed)
    assert "The lowest median is that of all seeds" in command("compare", "seeds")
    assert len(pd.read_csv("reports/compare/compare.csv")) == 2
    assert "not ranked" in command("compare", "disorder")
    assert not pd.read_csv("reports/compare/medians.csv")["pairs"].any()
    for seed in (0, 1):
        perform(TINY, *SMALL, f"seed={seed}")
    perform(TINY, *SMALL, "name=other", "system.field=2")
    assert "2 of 2 runs" in command("compare", "tiny") and "not ranked" in command("compare", "tiny", "other")
