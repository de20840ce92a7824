"""A NetKet logger that sends a user's own script to the store."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from numbers import Integral

import jax
import netket as nk
from jax.typing import ArrayLike
from netket.utils import struct

from srlab.errors import require
from srlab.tracking.resume import Resumable
from srlab.tracking.script import Script
from srlab.tracking.selection import active_run_id, select_run


class MLflowLog(nk.callbacks.AbstractCallback):
    """Pass as `out=` to any NetKet driver's `run`; `srlab report` then draws the run.

    The store is `mlruns/` under the working directory, or `MLFLOW_TRACKING_URI`. Using one logger for
    several calls of `run`, on one driver or many, continues one tracked run. Inside `mlflow.start_run()` it
    logs to that run and leaves it open, as MLflow's autologging does.

    Args:
        name: the run's name, in 1 to 200 characters.
        params: settings to record, each as text.
        experiment: the MLflow experiment's name. By default that of the active run, of
            `mlflow.set_experiment` or of `MLFLOW_EXPERIMENT_NAME`, and otherwise "srlab".
        checkpoint_every: save the driver every so many steps, and at the end of each `run`. The same script then
            goes on from there after a kill, bit for bit, and once finished gets its final state without training.
            Inside `mlflow.start_run()` it has a nested run. [Resuming](store.md#resuming-a-script) has the rules.

    Example:
        >>> driver.run(300, out=srlab.MLflowLog("chain", params={"h": 1.0}, experiment="ising"))
    """

    _name: str = struct.field(pytree_node=False, serialize=False)
    _params: dict[Hashable, str] = struct.field(pytree_node=False, serialize=False)
    _experiment: str | None = struct.field(pytree_node=False, serialize=False)
    _script: Script | None = struct.field(pytree_node=False, serialize=False)
    _resumable: Resumable | None = struct.field(pytree_node=False, serialize=False)
    _open: ExitStack = struct.field(pytree_node=False, serialize=False)

    def __init__(
        self,
        name: str,
        params: Mapping[str, object] | None = None,
        *,
        experiment: str | None = None,
        checkpoint_every: int | None = None,
    ) -> None:
        require(isinstance(name, str) and 0 < len(name) <= 200, "name", "needs 1 to 200 characters")
        if experiment is not None:
            valid = isinstance(experiment, str) and experiment.strip() and len(experiment) <= 250
            require(valid, "experiment", "needs a name of 1 to 250 characters")
        self._name, self._experiment, self._script, self._open = name, experiment, None, ExitStack()
        self._params = {key: str(value) for key, value in (params or {}).items()}
        self._resumable = None
        if (every := checkpoint_every) is not None:
            valid = isinstance(every, Integral) and not isinstance(every, bool) and every > 0
            require(valid, "checkpoint_every", f"must be a positive whole number of steps, not {every!r}")
            self._resumable = Resumable(name, params or {}, experiment, int(every))

    def on_run_start(self, step: ArrayLike, driver: nk.driver.AbstractDriver) -> None:
        if self._resumable:
            self._resumable.start(driver)
        elif jax.process_index() == 0:
            self._start(driver)

    def _start(self, driver: nk.driver.AbstractDriver) -> None:
        script = self._script
        if script is None or (script.run.is_guest and script.run.id != active_run_id()):
            run = select_run(self._name, self._experiment)
            script = self._script = Script(run, self._params, run.store.info(run.id).params)
        run = script.run
        run.store.acquire(run.id, self._name)  # tells other processes that the store is in use
        self._open.callback(run.store.release, run.id)
        self._open.enter_context(script.working(driver))
        script.start_clock()

    def on_step_end(
        self, step: ArrayLike, log_data: dict[str, object], driver: nk.driver.AbstractDriver
    ) -> None:
        if self._resumable:
            self._resumable.log(step, log_data, driver)
        elif self._script is not None:
            self._script.log(step, log_data, driver)

    def on_run_end(self, step: ArrayLike, driver: nk.driver.AbstractDriver) -> None:
        if self._resumable:
            self._resumable.end()
        self._open.close()

    def on_run_error(self, step: ArrayLike, error: BaseException, driver: nk.driver.AbstractDriver) -> None:
        if self._resumable:
            self._resumable.fail(error)
        self._open.__exit__(type(error), error, error.__traceback__)
