"""What a run's factories built, in a form that outlives the libraries' versions. Loading holds them to it."""

from typing import Any

import numpy as np
from jaxtyping import Inexact, Real

from srlab.compute.devices import to_host
from srlab.config.factory import Factory
from srlab.config.schema import Config
from srlab.physics.operators import some_states
from srlab.physics.system import System
from srlab.sampling.wavefunction import log_psi
from srlab.stages.setup import Setup, setup_for
from srlab.store.formats import fingerprint
from srlab.store.operators import content_digest

PROBES = "probes.json"
_ROWS = 16


def layout_digest(system: System) -> str:
    """Of the lattice or the group that came with a factory's operator. Empty if none did."""
    parts = [np.asarray(system.group).tolist()] if system.group is not None else []
    if system.graph is not None:
        parts += [np.round(system.graph.positions, 6).tolist(), np.asarray(system.graph.pbc).tolist()]
    return fingerprint(parts) if parts else ""


def system_digest(system: System) -> str:
    return content_digest(system.hamiltonian) + layout_digest(system)


def probes_of(config: Config) -> dict[str, object]:
    setup, found = setup_for(config), dict[str, object]()
    if isinstance(config.system, Factory):
        found["system"] = system_digest(setup.system)
    if isinstance(config.model, Factory):
        rows = some_states(setup.system.hilbert, _ROWS)
        if setup.system.field_range is not None:
            rows = np.c_[rows, np.linspace(*setup.system.field_range, len(rows))]
        logs = _logs(setup, rows)
        found["model"] = {"rows": rows, "dtype": rows.dtype.name, "logs": [logs.real, logs.imag]}
    return found


def is_same_model(stored: dict[str, Any], setup: Setup) -> bool:
    now, (real, imaginary) = _logs(setup, np.array(stored["rows"], stored["dtype"])), np.array(stored["logs"])
    finite = np.isfinite(real)
    if not np.array_equal(np.isfinite(now), finite):
        return False
    ratios = np.exp(now[finite] - (real + 1j * imaginary)[finite])  # a phase may differ by whole turns
    return bool(np.all(np.abs(ratios - 1) <= np.sqrt(setup.template().eps) * (1 + np.abs(real[finite]))))


def _logs(setup: Setup, rows: Real[np.ndarray, "rows inputs"]) -> Inexact[np.ndarray, " rows"]:
    return to_host(log_psi(setup.at_random(), rows))
