"""One Lanczos step, against the two-dimensional eigenproblem from the whole state vector."""

import netket as nk
import numpy as np
import pytest

from srlab.diagnostics.endpoint import Estimate, gain, lanczos_step, local_powers
from srlab.diagnostics.population import state_vector
from srlab.physics.heisenberg import heisenberg
from srlab.stages.setup import Setup


def test_the_step_and_its_error_bar():
    system, rng = heisenberg((3, 2), "triangular", periodic=False, sign_rule="120"), np.random.default_rng(0)
    psi = Setup(system, nk.models.RBM(param_dtype=complex), mixed=False).template()
    psi, states = psi.at(0.1 * rng.normal(size=psi.n_parameters)), np.asarray(system.hilbert.all_states())
    vector, matrix = state_vector(psi, states), system.sparse.toarray()
    first, second = local_powers(psi, system, states)
    np.testing.assert_allclose([first * vector, second * vector], [matrix @ vector, matrix @ matrix @ vector])

    basis = np.linalg.qr(np.column_stack([vector, matrix @ vector]))[0]
    expected = np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[0]
    draws = [rng.choice(states, 300, p=abs(vector) ** 2) for _ in range(40)]
    mean = np.vdot(vector, matrix @ vector).real
    known = Estimate(mean, 0.0), np.linalg.norm(matrix @ vector - mean * vector) ** 2
    energies, errors = np.transpose([lanczos_step(psi, system, samples, *known) for samples in draws])
    assert np.vdot(vector, matrix @ vector).real - expected > 10 * errors.mean()
    assert energies.mean() == pytest.approx(expected, abs=3 * errors.mean() / len(draws) ** 0.5)
    assert energies.std() == pytest.approx(errors.mean(), rel=0.3)


def test_an_eigenstate_keeps_its_energy():
    assert gain(np.zeros(2), 0.0) == 0
