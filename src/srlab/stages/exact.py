"""A system's exact ground-state energy, for `srlab exact`."""

import numpy as np
from scipy.integrate import quad

from srlab.config.systems import SystemSection
from srlab.errors import InputError
from srlab.physics.system import LANCZOS_STATES, System
from srlab.stages.setup import build_system, check_operator


def exact_energy(section: SystemSection) -> dict[str, object]:
    """For a family, the mean over its range of fields."""
    system = build_system(section)
    check_operator(section)
    if system.closed_form is None and not system.has_at_most(LANCZOS_STATES):
        raise InputError(f"system: it has no closed form, and over {LANCZOS_STATES:,} states to diagonalise")
    if system.field_range is None:
        energy = _at(None, system)
    else:
        low, high = system.field_range
        kinks = [0.0] if low < 0 < high else None
        energy = quad(_at, low, high, (system,), epsrel=1e-9, limit=200, points=kinks)[0] / (high - low)
    method = "free fermions" if system.closed_form else "exact diagonalisation"
    averaged = {} if system.field_range is None else {"averaged_over_fields": system.field_range}
    return {"energy": energy, "energy_per_site": energy / system.n_sites, "method": method} | averaged


def _at(field: float | None, system: System) -> float:
    energies = system.exact_energies(None if field is None else np.array([field]))
    assert energies is not None
    return float(energies[0])
