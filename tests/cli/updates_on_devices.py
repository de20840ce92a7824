"""Prints updates on fixed samples, with small chunks and counts that divide nothing."""

import json
from dataclasses import replace
from unittest.mock import patch

import jax
import netket as nk
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numerics import random_batch, rbm, regression, system

from srlab.compute.memory import GIB, Footprint
from srlab.physics.networks.adapters import apply_function
from srlab.regression import layers, sharded
from srlab.regression.backends import Device, Host
from srlab.sampling.local_energy import local_energies
from srlab.sampling.wavefunction import Wavefunction


def share_of_the_plan():
    """What XLA needs on one device for the paper's J1-J2 rows and about its parameters. Nothing is allocated."""

    def needed(function, *arguments):
        found = function.lower(*arguments).compile().memory_analysis()
        return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes

    model, x = nk.models.RBM(alpha=18, param_dtype=complex), np.ones((8192, 1, 64), np.int8)
    psi = Wavefunction.create(
        apply_function(model), jax.eval_shape(model.init, jax.random.key(0), x[0]), x[0]
    )
    rows, width = 16_382, psi.n_parameters
    plan = Footprint(rows, width, 80 * GIB, diagonalises=False)
    by_columns = NamedSharding(jax.sharding.get_mesh(), PartitionSpec(None, "S"))
    block = jax.ShapeDtypeStruct((rows, width), np.dtype(float), sharding=by_columns)
    most = max(
        needed(sharded.matrix, psi, x, 0, width, np.ones(len(x)), 0.0, 1.0) + plan.kernel,
        needed(sharded.add_gram, jax.ShapeDtypeStruct((rows, rows), np.dtype(float)), block, True),
        needed(sharded.product, block, np.ones((rows, 8)), True) + plan.solver,
    )
    return most / plan.peak()


def problem_on(backend, is_complex, groups, n):
    psi = rbm(is_complex, groups > 1).replace(chunk=3)
    batch, physical = random_batch(n, groups), system(groups > 1)
    energies = local_energies(psi, batch.flat_inputs, physical.hamiltonian, physical.field_term)
    return regression(psi, replace(batch, local_energies=energies[:, None]), backend=backend)


results = []
for case in ((True, 1, 37), (False, 13, 26)):
    for backend in (Host(), Device()):
        problem = problem_on(backend, *case)
        results += problem.solve([1e-3])[0].tolist()
# Dense layers in factors, on each backend.
with patch.object(layers, "_LEAST_WORK", 0), patch.object(layers.Layer, "saving", lambda *_: np.inf):
    for backend in (Host(), Device()):
        factored = problem_on(backend, True, 1, 37)
        assert factored.footprint.factored_columns
        np.testing.assert_allclose(factored.solve([1e-3])[0], results[:96], atol=1e-9, rtol=0)
# Hundreds of blocks in a row must not deadlock the devices' collectives.
many = random_batch(400_001).flat_inputs
results.append(local_energies(rbm(listed=True).tabulated(64), many, system().hamiltonian).mean())
held = problem.features.held
share = held.addressable_shards[0].data.size / held.size
found = {"updates": results, "share": share}
if jax.device_count() == 4:
    jax.clear_caches()
    jax.default_backend = lambda: "gpu"  # the programs that accelerators get
    found["accelerator"] = problem_on(Device(), True, 1, 37).solve([1e-3])[0].tolist()
    found["memory"] = share_of_the_plan()
print(json.dumps(found))
