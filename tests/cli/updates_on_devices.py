"""Prints updates on fixed samples, with small chunks and counts that divide nothing."""

import json
from dataclasses import replace

from numerics import random_batch, rbm, step_on, system

from srlab.regression.backends import Device, Host
from srlab.sampling.local_energy import local_energies

results = []
for is_complex, groups, n in ((True, 1, 37), (False, 13, 26)):
    psi, batch, physical = (
        rbm(is_complex, groups > 1).replace(chunk=3),
        random_batch(n, groups),
        system(groups > 1),
    )
    energies = local_energies(psi, batch.flat_inputs, physical.hamiltonian, physical.field_term)
    batch = replace(batch, local_energies=energies[:, None])
    for backend in (Host(), Device()):
        problem = step_on(psi, batch, backend=backend).problem()
        results += problem.solve([1e-3])[0].tolist()
# Hundreds of blocks in a row must not deadlock the devices' collectives.
many = random_batch(400_001).flat_inputs
results.append(local_energies(rbm(listed=True).tabulated(64), many, system().hamiltonian).mean())
held = problem.features._held
print(json.dumps({"updates": results, "share": held.addressable_shards[0].data.size / held.size}))
