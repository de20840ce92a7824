"""The counts and the table that `make varbench-table` publishes."""

import pandas as pd

from benchmarks.solve import markdown, scored, summary

# Exactly -72.54859, and -72.54722 ± 0.00016 by the best VMC entry.
J1J2 = "J1J2/square_36_P_0.5"


def test_a_failure_is_listed_and_noise_beats_no_entry():
    found = [(J1J2, energy) for energy in (-72.5485, -72.5474, -72.5, None)]
    table = pd.DataFrame([*found, ("Hubbard/square_16_P_5_8", -17.0)], columns=["problem", "energy"])
    table = scored(table.assign(minutes=2.0, model="pairs", determinants=4, energy_error=1e-4))
    assert list(table["place"]) == ["below", "level", "above", "", ""]
    assert summary(table) == (
        "Of 5, 2 are within 0.0001, and 1 failed. Of the 4 with a VMC entry, 1 are below it and 1 level with it."
    )
    rows = markdown(table).splitlines()[2:]
    assert rows[0] == f"| `{J1J2}` | 2 | `pairs`, 4 | (1.2 ± 1.4)e-6 | 1.9e-5 | below |"
    assert rows[3] == f"| `{J1J2}` | 2 |  | failed | 1.9e-5 |  |"
