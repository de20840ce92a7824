"""A run under a sign rule and spin inversion, from its config to its report and its loaded state."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import command, last_metrics
from loading import summed_energy

import srlab

CONFIG = """
system: {name: heisenberg, lattice: chain, size: [6], sign_rule: marshall}
model: {name: cnn, blocks: 1, channels: 2, complex: false}
sampling: {n_samples: 64}
update: {name: march}
train: {steps: 2, learning_rate: 1e-3, ramp: [{symmetry: space_group, spin_inversion: true}]}
evaluation: {n_samples: 128, lanczos_samples: 2048}
"""


@pytest.mark.slow
def test_the_lanczos_step_is_kept_apart_and_the_state_keeps_its_symmetries(folder):
    Path("ring.yaml").write_text(CONFIG)
    assert "With one Lanczos step" in " ".join(command("run", "ring.yaml").split())
    run, plain = srlab.load("ring"), last_metrics("evaluate")
    stepped = pd.read_csv("reports/ring/lanczos.csv").iloc[0]
    assert summed_energy(run) == pytest.approx(plain["summed_energy"], abs=1e-5)
    margin = 3 * stepped["lanczos_energy_error"]
    assert plain["exact_energy"] - margin < stepped["lanczos_energy"] < plain["summed_energy"] - margin
    x = np.array([1, 1, -1, 1, -1, -1])
    logs = run.state.log_value(np.array([x, -x, x[::-1], np.roll(x, 1), [1, -1] * 3]))
    # With Marshall's signs.
    np.testing.assert_allclose(np.exp(logs[:4] - logs[0]), [1, -1, -1, -1], atol=1e-12)
    assert abs(logs[4].real - logs[0].real) > 1e-3
