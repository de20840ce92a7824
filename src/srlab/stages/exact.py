"""A system's exact ground-state energy, for `srlab exact`."""

import numpy as np

from srlab.config.physics import SystemSection
from srlab.errors import InputError
from srlab.stages.building import build_system
from srlab.systems.system import LANCZOS_STATES


def exact_energy(section: SystemSection) -> dict[str, object]:
    """For a family, the mean over its range of fields."""
    system = build_system(section)
    fields, weights = None, np.array([2.0])
    if system.field_range is not None:
        nodes, weights = np.polynomial.legendre.leggauss(64)
        fields = np.interp(nodes, (-1, 1), system.field_range)
    energies = system.exact_energies(fields)
    if energies is None:
        raise InputError(f"system: it has no closed form, and over {LANCZOS_STATES:,} states to diagonalise")
    energy = float(energies @ weights / 2)
    method = "free fermions" if system.closed_form else "exact diagonalisation"
    averaged = {} if fields is None else {"averaged_over_fields": system.field_range}
    return {"energy": energy, "energy_per_site": energy / system.hilbert.size, "method": method} | averaged
