"""What a run's factories built, in a form that outlives the libraries' versions. Loading holds them to it."""

from typing import Any

import numpy as np
from jaxtyping import Inexact, Real

from srlab.compute.devices import to_host
from srlab.config.factory import Factory
from srlab.config.schema import Config
from srlab.physics.operators import some_states
from srlab.sampling.wavefunction import log_psi
from srlab.stages.setup import Setup, setup_for
from srlab.store.operators import content_digest

PROBES = "probes.json"
_ROWS = 16


def probes_of(config: Config) -> dict[str, object]:
    setup, found = setup_for(config), dict[str, object]()
    if isinstance(config.system, Factory):
        found["system"] = content_digest(setup.system.hamiltonian)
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
