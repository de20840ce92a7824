"""A NetKet logger that sends a user's own script to the store."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import NamedTuple

import jax
import netket as nk
import numpy as np
from jax.typing import ArrayLike
from netket.utils import struct

from srlab.errors import require
from srlab.store.exits import undisturbed
from srlab.store.resume import Resumable
from srlab.store.script import Script


class _Ended(NamedTuple):
    """Where the last call of `run` left its driver."""

    driver: int
    step: ArrayLike
    parameters: list[jax.Array]

    @classmethod
    def of(cls, driver: nk.driver.AbstractDriver) -> "_Ended":
        return cls(id(driver), driver.step_count, jax.tree.leaves(driver.state.parameters))

    def leads_to(self, start: "_Ended") -> bool:
        # It took steps without the logger.
        if start.driver == self.driver and np.greater(start.step, self.step):
            return True
        return len(start.parameters) == len(self.parameters) and all(
            map(np.array_equal, start.parameters, self.parameters)
        )


class MLflowLog(nk.callbacks.AbstractCallback):
    """Pass as `out=` to any NetKet driver's `run`; `srlab report` then draws the run.

    The store is `mlruns/` under the working directory, or `MLFLOW_TRACKING_URI`. Calls of `run` that
    share a logger make one tracked run, as long as each goes on from the last one's parameters. A fresh state gets a
    run of its own. Inside `mlflow.start_run()` it logs to that run and leaves it open, as MLflow's autologging does.

    Args:
        name: the run's name, in 1 to 200 characters.
        params: settings to record, each as text.
        experiment: the MLflow experiment's name. By default that of the active run, of
            `mlflow.set_experiment` or of `MLFLOW_EXPERIMENT_NAME`, and otherwise "srlab".
        checkpoint_every: save the driver every so many steps, and at the end of each `run`. The same seeded script
            then goes on from there after a kill (bit for bit on the same CPU), and once finished gets its final state
            without training. Inside `mlflow.start_run()` it has a nested run. [Resuming](store.md#resuming-a-script)
            has the rule.
        resume: the id of a run to continue, although this script starts in another random state, as one without a
            seed does. All else must be the same. It needs `checkpoint_every`.

    Example:
        >>> driver.run(300, out=srlab.MLflowLog("chain", params={"h": 1.0}, experiment="ising"))
    """

    _script: Script = struct.field(pytree_node=False, serialize=False)
    _fresh: Callable[[], Script] = struct.field(pytree_node=False, serialize=False)
    _ended: _Ended | None = struct.field(pytree_node=False, serialize=False)

    def __init__(
        self,
        name: str,
        params: Mapping[str, object] | None = None,
        *,
        experiment: str | None = None,
        checkpoint_every: int | None = None,
        resume: str | None = None,
    ) -> None:
        require(isinstance(name, str) and 0 < len(name) <= 200, "name", "needs 1 to 200 characters")
        if experiment is not None:
            valid = isinstance(experiment, str) and experiment.strip() and len(experiment) <= 250
            require(valid, "experiment", "needs a name of 1 to 250 characters")
        is_id = isinstance(resume, str) and resume.isascii() and resume.isalnum()
        require(resume is None or is_id, "resume", f"must be a run's id, not {resume!r}")
        require(resume is None or checkpoint_every is not None, "resume", "needs checkpoint_every")
        given, self._ended = (name, dict(params or {}), experiment), None
        if (every := checkpoint_every) is None:
            self._script, self._fresh = Script(*given), partial(Script, *given)
        else:
            valid = isinstance(every, Integral) and not isinstance(every, bool) and every > 0
            require(valid, "checkpoint_every", f"must be a positive whole number of steps, not {every!r}")
            self._script = Resumable(*given, int(every), resume)
            self._fresh = partial(Resumable, *given, int(every), None)

    @property
    def callback_order(self) -> int:
        """After NetKet's own loggers, which must have started before a resumed run refills them."""
        return 11

    def on_run_start(self, step: ArrayLike, driver: nk.driver.AbstractDriver) -> None:
        self._script.fail(SystemExit())  # NetKet tells no callback of one, so the last call may be open
        if self._ended and not self._ended.leads_to(_Ended.of(driver)):
            self._script = self._fresh()
        self._ended = _Ended.of(driver)
        self._script.start(driver)

    @undisturbed()
    def on_step_end(
        self, step: ArrayLike, log_data: dict[str, object], driver: nk.driver.AbstractDriver
    ) -> None:
        self._ended = _Ended.of(driver)
        self._script.log(step, log_data, driver)

    @undisturbed()
    def on_run_end(self, step: ArrayLike, driver: nk.driver.AbstractDriver) -> None:
        self._ended = _Ended.of(driver)
        self._script.end()

    @undisturbed()
    def on_run_error(self, step: ArrayLike, error: BaseException, driver: nk.driver.AbstractDriver) -> None:
        self._ended = self._ended and _Ended.of(driver)
        self._script.fail(error)
