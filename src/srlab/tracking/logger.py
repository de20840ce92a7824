"""A NetKet logger that sends a user's own script to the store."""

from collections.abc import Mapping
from contextlib import ExitStack
from numbers import Number
from typing import Any

import jax
import netket as nk
import numpy as np
from netket.utils import struct

from srlab.errors import require
from srlab.sampling.wavefunction import count_coordinates
from srlab.tracking.location import Location
from srlab.tracking.run import RESULT, Run
from srlab.tracking.store import STAGE, Store


class MLflowLog(nk.callbacks.AbstractCallback):
    """Pass as `out=` to any NetKet driver's `run`; `srlab report` then draws the run.

    The store is `mlruns/` under the working directory, or `MLFLOW_TRACKING_URI`. Using one logger for
    several calls of `run` continues one tracked run.
    """

    _name: str = struct.field(pytree_node=False, serialize=False)
    _params: Any = struct.field(pytree_node=False, serialize=False)
    _run: Any = struct.field(pytree_node=False, serialize=False)
    _open: Any = struct.field(pytree_node=False, serialize=False)

    def __init__(self, name: str, params: Mapping[str, Any] | None = None) -> None:
        require(isinstance(name, str) and 0 < len(name) <= 200, "name", "needs 1 to 200 characters")
        self._name, self._run, self._open = name, None, ExitStack()
        self._params = {key: str(value) for key, value in (params or {}).items()}

    def on_run_start(self, step: int, driver: Any) -> None:
        if jax.process_index() != 0:
            return
        if self._run is None:
            store = Store(Location.here())
            self._run = Run(store, store.create(self._name, {STAGE: "script"}))
        state = driver.state
        sizes = {
            "n_parameters": count_coordinates(state.parameters),
            "n_samples": getattr(state, "n_samples", 0),
        }
        self._open.enter_context(self._run.working(self._params | sizes | {"driver": type(driver).__name__}))
        self._run.save(RESULT, sizes)

    def on_step_end(self, step: int, log_data: dict[str, Any], driver: Any) -> None:
        if self._run is not None:
            self._run.log(_scalars(log_data), step)

    def on_run_end(self, step: int, driver: Any) -> None:
        self._open.close()

    def on_run_error(self, step: int, error: BaseException, driver: Any) -> None:
        self._open.__exit__(type(error), error, error.__traceback__)


def _scalars(log_data: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers and statistics, under the names that the runners use. Arrays and text are left out."""
    metrics: dict[str, Any] = {}
    for key, value in log_data.items():
        key = "energy" if key == "Energy" else key
        if isinstance(value, nk.stats.Stats):
            metrics |= _scalars(
                {key: value.mean, f"{key}_error": value.error_of_mean, f"{key}_variance": value.variance}
            )
        elif key == "sr":
            metrics |= {_grouped(name): number for name, number in value.items()}
        elif isinstance(value, Mapping):
            metrics[key] = _scalars(value)
        elif isinstance(value, Number | np.ndarray | jax.Array) and np.size(np.asarray(value)) == 1:
            metrics[key] = value
    return metrics


def _grouped(name: str) -> str:
    return name.replace("_", "/", 1) if name.startswith(("shift_", "weight_", "gain_", "seconds_")) else name
