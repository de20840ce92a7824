from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from srlab.compute import hardware
from srlab.compute.devices import chunk_rows
from srlab.compute.hardware import cgroup_limits
from srlab.compute.memory import GIB, RUNTIME, Footprint, Mesh, budget_bytes
from srlab.errors import SettingError
from srlab.physics.heisenberg import j1j2
from srlab.physics.networks.adapters import apply_function
from srlab.physics.networks.projection import Projected, coset_representatives
from srlab.physics.networks.vit import ViT
from srlab.physics.symmetries import symmetries
from srlab.physics.tfim import tfim
from srlab.regression import derivatives, sharded
from srlab.regression.backends import Device, Host
from srlab.sampling import local_energy
from srlab.sampling.wavefunction import Wavefunction


def test_limits_of_jobs_and_containers_are_found(tmp_path):
    assert cgroup_limits(tmp_path) == []
    files = {
        "proc/self/cgroup": "0::/job/step\n4:memory:/old\n3:cpu:/old",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "16",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "32",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert cgroup_limits(tmp_path) == [16, 32]


@pytest.fixture
def accelerator(monkeypatch):
    """Two stand-in devices, of which JAX may allocate 30 and 24 GiB."""
    devices = [SimpleNamespace(memory_stats=lambda n=n: {"bytes_limit": n * GIB}) for n in (30, 24)]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: devices)
    monkeypatch.setattr(hardware, "cgroup_limits", lambda: [4 * GIB])
    return devices


def test_the_budget_comes_from_the_smallest_device(accelerator):
    assert [budget_bytes(gib) for gib in (None, 10, 80)] == [24 * GIB, 10 * GIB, 24 * GIB]
    with pytest.raises(SettingError, match="XLA_PYTHON_CLIENT_MEM_FRACTION"):
        Footprint(60_000, 198_144, budget_bytes(None)).check("memory")
    accelerator[0].memory_stats = lambda: None
    assert budget_bytes(None) == 3 * GIB


def test_work_on_an_accelerators_host_stays_in_the_hosts_memory(accelerator):
    on_host, on_device = (Footprint(4000, 100_000, 24 * GIB, mesh=b.mesh) for b in (Host(), Device()))
    assert on_host.peak() <= 3 * GIB < on_device.peak() and on_device.n_blocks == 1


def test_processes_agree_on_the_least_budget_and_share_a_host(monkeypatch):
    def gather(own):
        return np.array([own, own, [own[0] ^ 1, 3 * 1024]])

    monkeypatch.setattr(jax, "process_count", lambda: 3)
    monkeypatch.setattr(hardware, "process_allgather", gather)
    monkeypatch.setattr(hardware, "_least", hardware._least.__wrapped__)
    assert hardware._agreed(4 * GIB, shared_by_host=True) == 2 * GIB
    assert hardware._agreed(4 * GIB, shared_by_host=False) == 3 * GIB


def test_cpu_devices_of_one_process_share_its_budget():
    apart, together = (Footprint(1000, 8000, 8 * GIB, mesh=Mesh(8, n)) for n in (1, 4))
    assert (apart.jacobian, apart.kernel) == (8_000_000, 8_000_000)
    assert (together.jacobian, together.kernel) == (32_000_000, 32_000_000)


def shaped(*shape, dtype=float):
    return jax.ShapeDtypeStruct(shape, np.dtype(dtype))


def needed(function, *arguments):
    """By XLA's own analysis. Nothing is allocated."""
    found = function.lower(*arguments).compile().memory_analysis()
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def paper(name):
    """The abstract wave function, with its projection, and the shape of a batch's units."""
    if name == "tfim":
        model, units = ViT((100,), 4, 6, 72, 12, 2, False), shaped(6000, 2, 101)
    else:
        model, units = ViT((8, 8), 2, 6, 48, 8, 4, True), shaped(8192, 1, 64, dtype=np.int8)
    x = shaped(2, units.shape[-1], dtype=units.dtype)
    psi = Wavefunction.create(apply_function(model), jax.eval_shape(model.init, jax.random.key(0), x), x)
    if name == "j1j2":
        images = coset_representatives(symmetries(j1j2((8, 8)), "translations_c4", False), model.invariances)
        psi = psi.replace(apply=Projected(psi.apply, images), chunk=psi.chunk // len(images))
    return psi, units


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rows", "n_blocks"), [("tfim", 6000, 1), ("j1j2", 16_382, 2)])
def test_the_plan_holds_what_xla_needs_at_the_papers_sizes(accelerator, name, rows, n_blocks):
    psi, units = paper(name)
    plan = Footprint(rows, psi.n_parameters, budget_bytes(None), diagonalises=False)
    width, weights = psi.n_parameters // plan.n_blocks, shaped(8192) if name == "j1j2" else None
    block, kernel, kernel_bytes = shaped(rows, width), shaped(rows, rows), 8 * rows**2
    most = max(
        needed(sharded.matrix, psi, units, 0, width, weights, 0.0, 1.0) + kernel_bytes,
        needed(sharded.add_gram, kernel, block, True),
        needed(sharded.cholesky, kernel, 1e-4) + 8 * rows * width,
        needed(sharded.cholesky_solve, kernel, shaped(rows, 1)) + kernel_bytes + 8 * rows * width,
        needed(sharded.product, block, shaped(rows, 8), True) + 2 * kernel_bytes,
    )
    assert plan.n_blocks == n_blocks
    assert most <= plan.peak() <= min(1.1 * most, plan.budget)
    # LAPACK's two work matrices are outside XLA's analysis.
    assert needed(sharded.eigh, kernel) + 2 * kernel_bytes <= 1.01 * replace(plan, diagonalises=True).solver


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tfim", "j1j2"])
@pytest.mark.soak
def test_streamed_work_stays_in_the_reserve_at_the_papers_sizes(accelerator, name):
    psi, units = paper(name)

    def inputs(n):
        return shaped(n, units.shape[-1], dtype=units.dtype)

    if name == "tfim":
        family, n = tfim((100,), (0.8, 1.2)), derivatives._pull_back_rows(psi)
        operators = (family.hamiltonian, family.field_term)
        assert needed(derivatives._pull_back, psi, inputs(n), shaped(n, 1, 8)) < RUNTIME
    else:
        operators = (j1j2((8, 8)).hamiltonian,)
        for n_updates in (4, 5):  # by forward derivatives, and by the Jacobian
            updates = shaped(n_updates, psi.n_parameters)
            assert needed(derivatives._predict, psi, updates, inputs(chunk_rows(128))) < RUNTIME
    assert (
        needed(local_energy._from_operators, psi, operators, inputs(local_energy._block_rows(psi))) < RUNTIME
    )
