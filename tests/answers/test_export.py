import json
import subprocess
import sys

import netket as nk
import numpy as np
import pytest
from commands import TINY, command
from tiers import long

import srlab

pytestmark = pytest.mark.slow
CASES = {
    "projected": [
        "system={name: j1j2, size: [4, 2], sign_rule: marshall}",
        "target={momentum: [1, 1], spin_inversion: -1}",
    ],
    "fermions": [
        "system={name: hubbard, size: [4], electrons: [2, 1]}",
        "model={name: backflow, width: 4}",
        "train.ramp=[{symmetry: translations}]",
    ],
    "family": [],
    "bosons": ["system={factory: 'own_bosons:system'}", "model={factory: 'own_bosons:model'}"],
}
BOSONS = """
import netket as nk

def system():
    return nk.operator.BoseHubbard(nk.hilbert.Fock(3, 4, n_particles=3), nk.graph.Chain(4), U=2.0)

def model(hilbert):
    return nk.models.MLP(hidden_dims=(4,))
"""
USER = """
import json, runpy, sys
sys.modules["srlab"] = None
import netket as nk, numpy as np
for name in sys.argv[1:]:
    state = runpy.run_path(f"{name}/load.py")["state"]
    np.save(f"{name}.npy", state.log_value(state.hilbert.all_states()))
    state.n_samples = 4096
    mean = state.expect(nk.operator.LocalOperatorJax(state.hilbert, np.diag(np.arange(state.hilbert.local_size) ** 2.0), [0]))
    print(json.dumps([float(mean.mean.real), float(mean.error_of_mean)]))
"""


@pytest.mark.parametrize("names", [["projected"], long(["fermions", "family", "bosons"])])
def test_an_export_has_the_same_amplitudes_without_srlab_and_can_be_sampled(names, folder, monkeypatch):
    (folder / "own_bosons.py").write_text(BOSONS)
    monkeypatch.syspath_prepend(folder)
    states = []
    for name in names:
        command("run", TINY, "experiment=train", "train.steps=2", f"name={name}", *CASES[name])
        field = 0.9 if name == "family" else None
        command("export", name, name, "--trust", *(["--field", str(field)] if field else []))
        states.append(srlab.load(name, trust=True, field=field).state)
    (folder / "own_bosons.py").unlink()
    done = subprocess.run([sys.executable, "-c", USER, *names], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    for name, state, line in zip(names, states, done.stdout.splitlines(), strict=True):
        rows = state.hilbert.all_states()
        np.testing.assert_allclose(np.exp(np.load(f"{name}.npy")), np.exp(state.log_value(rows)), atol=1e-12)
        mean, error = json.loads(line)
        assert (
            abs(mean - abs(state.to_array()) ** 2 @ state.hilbert.states_to_local_indices(rows)[:, 0] ** 2)
            < 5 * error
        )


def test_a_users_own_file_is_not_overwritten(folder):
    state = nk.vqs.FullSumState(nk.hilbert.Spin(0.5, 4), nk.models.RBM(), seed=0)
    driver = srlab.VMC(
        nk.operator.spin.sigmax(state.hilbert, 0), nk.optimizer.Sgd(0.01), variational_state=state
    )
    driver.run(1, out=srlab.MLflowLog("script", checkpoint_every=1), show_progress=False)
    run = srlab.load("script", state=state)
    assert run.export("out") == run.export("out")
    (folder / "load.py").write_text("mine")
    with pytest.raises(ValueError, match="export to another folder"):
        run.export(".")
    assert (folder / "load.py").read_text() == "mine"
