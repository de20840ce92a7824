"""Several devices and processes, on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import (
    TINY,
    checkpoints,
    command,
    energies,
    finish,
    free_port,
    runs,
    srlab,
    start,
    wait_until,
)

pytestmark = pytest.mark.slow
TRAIN = ["run", TINY, "experiment=train", "compute.precision=double", "sampling.n_samples=34"]


@pytest.mark.soak
def test_one_and_four_devices_give_the_same_update():
    found, path = {}, os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    for n in (1, 4):
        env = os.environ | {"JAX_NUM_CPU_DEVICES": str(n), "PYTHONPATH": path}
        script = Path(__file__).with_name("updates_on_devices.py")
        found[n] = json.loads(
            subprocess.run([sys.executable, script], env=env, stdout=subprocess.PIPE, check=True).stdout
        )
        assert found[n]["share"] == 1 / n
        np.testing.assert_allclose(found[n]["updates"], found[1]["updates"], atol=1e-9, rtol=0)
    update = found[4]["accelerator"]
    np.testing.assert_allclose(update, found[1]["updates"][: len(update)], atol=1e-9, rtol=0)
    assert 0.8 < found[4]["memory"] <= 1


def pair(folder, *overrides):
    shared = {"JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{free_port()}", "JAX_NUM_PROCESSES": "2"}
    shared |= {"JAX_COORDINATOR_BIND_ADDRESS": shared["JAX_COORDINATOR_ADDRESS"]}
    (folder / "other").mkdir(exist_ok=True)
    return [
        start(home, *TRAIN, "compute.distributed=true", *overrides, env=shared | {"JAX_PROCESS_ID": str(i)})
        for i, home in enumerate([folder, folder / "other"])
    ]


@pytest.mark.soak
def test_two_processes_make_one_run_that_resumes_on_other_devices(folder, tmp_path_factory, monkeypatch):
    for process in pair(folder):
        finish(process)
    assert len(runs(folder, "train")) == 1 and not list((folder / "other").iterdir())
    # A shell that is set to 32 bits changes nothing: the config says what the precision is.
    narrow = {"JAX_ENABLE_X64": "0", "NETKET_ENABLE_X64": "0"}
    said = srlab(folder, *TRAIN, "train.steps=12", "compute.host_devices=4", env=narrow)
    assert all(name in said for name in narrow)
    monkeypatch.chdir(alone := tmp_path_factory.mktemp("alone"))
    command(*TRAIN, "train.steps=12")
    np.testing.assert_allclose(energies(folder), energies(alone), atol=1e-7)


@pytest.mark.soak
def test_when_one_process_dies_the_other_exits(folder):
    leader, other = pair(folder, "train.steps=100000")
    try:
        wait_until(lambda: checkpoints(folder), leader)
        other.kill()
        leader.communicate(timeout=120)
        assert leader.returncode != 0
    finally:
        for process in (leader, other):
            process.kill()


SCRIPT = """
import jax, os
jax.distributed.initialize(os.environ["ADDRESS"], 2, int(os.environ["INDEX"]), coordinator_bind_address=os.environ["ADDRESS"])
import netket as nk, optax, srlab
spins = nk.hilbert.Spin(0.5, 4)
hamiltonian, energies = nk.operator.IsingJax(spins, nk.graph.Chain(4), h=1.0), []
for make in (srlab.VMC, nk.driver.VMC_SR):
    sampler = nk.sampler.MetropolisLocal(spins, n_chains=8)
    vstate = nk.vqs.MCState(sampler, nk.models.RBM(), n_samples=32, seed=0, sampler_seed=1)
    make(hamiltonian, optax.sgd(0.05), variational_state=vstate, diag_shift=0.01).run(2, show_progress=False)
    energies.append(float(vstate.expect(hamiltonian).mean.real))
assert abs(energies[0] - energies[1]) < 1e-8, energies
"""


@pytest.mark.soak
def test_a_script_over_two_processes_gives_netkets_result():
    shared = os.environ | {"ADDRESS": f"127.0.0.1:{free_port()}"}
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env=shared | {"INDEX": index}) for index in "01"
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
