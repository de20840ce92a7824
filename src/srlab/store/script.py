"""A script's tracked run: where it goes, by MLflow's conventions, and what its drivers put in it."""

import os
import sys
import time
import warnings
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real

import jax
import netket as nk
import numpy as np
from jax.typing import ArrayLike

from srlab.redaction import guarded
from srlab.sampling.wavefunction import count_coordinates
from srlab.store.call import hamiltonian_of
from srlab.store.digests import digest
from srlab.store.exits import closed_on_exit, undisturbed
from srlab.store.formats import FORMAT, FORMAT_TAG, HAMILTONIAN
from srlab.store.journal import EVERY_STEP
from srlab.store.location import Location
from srlab.store.names import Name
from srlab.store.repair import TIME
from srlab.store.run import RESULT, Run
from srlab.store.store import GUEST, PARENT, STAGE, Store
from srlab.store.values import read

_ABOUT = (
    "A script's training, step by step: see Model metrics. `energy` is that of one batch, and no evaluation of the final "
    "state. `srlab report` draws the run."
)


class Script:
    """One state's calls of `run`, over any number of drivers."""

    def __init__(self, name: str, params: Mapping[str, object], experiment: str | None) -> None:
        self._name, self._experiment = name, experiment
        self._params = {key: str(value) for key, value in guarded(dict(params)).items()}
        self.run: Run | None = None
        self.next_step = 0
        self.stored_until = 0  # the steps before it were logged by a process that was killed
        self._open = ExitStack()

    @undisturbed()
    def start(self, driver: nk.driver.AbstractDriver) -> None:
        if jax.process_index():
            return
        run = self.run
        if run is None or (run.is_guest and run.id != _active_run_id()):
            run, self.next_step = _select_run(self._name, self._experiment), 0
            self._use(run, run.store.last_seen(run.id).params)
        self._hold(run.store, run.id)  # tells other processes that the store is in use
        self._work(run, driver, {})
        self.start_clock()

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def log(self, step: ArrayLike, log_data: Mapping[str, object], driver: nk.driver.AbstractDriver) -> None:
        """Steps only rise: a new driver's follow the last one's, and times are counted."""
        if self.run is None:
            return
        logged = read(log_data)  # waits for the step's results, so it comes before the clock is read
        given = {name.alias or "/".join(map(str, name.path)): x for name, x in logged.numbers.items()}
        extras: dict[str, complex] = {EVERY_STEP: time.perf_counter() - self._clock}
        extras |= _sampled(driver, given.get("batches"), is_ours="sr" in log_data)
        when = np.asarray(step).item()
        if isinstance(when, int):
            self.next_step = max(self.next_step, when)
        else:
            extras[TIME] = when
        numbers = logged.numbers | {Name((key,)): x for key, x in extras.items() if key not in given}
        if self.next_step >= self.stored_until:
            self.run.record(numbers.items(), self.next_step, logged.arrays)
        self.next_step += 1
        for name in logged.left_out:
            entry = "/".join(map(str, name.path))
            self.run.warn(f"The log's entry {entry!r} holds no numbers, and is left out.")
        self.start_clock()

    def end(self) -> None:
        self._open.close()

    def fail(self, error: BaseException) -> None:
        self._open.__exit__(type(error), error, error.__traceback__)

    def _use(self, run: Run, described: Mapping[str, str]) -> None:
        """`described` has the params that someone else gave the run."""
        self.run, self._is_first = run, True
        self._described: dict[Hashable, str] = dict(described.items())

    def _hold(self, store: Store, key: str) -> None:
        store.acquire(key, self._name)
        self._open.callback(store.release, key)
        self._open.enter_context(closed_on_exit(self.fail))

    def _work(self, run: Run, driver: nk.driver.AbstractDriver, tags: dict[str, str]) -> None:
        run.save(RESULT, _sizes(driver))
        if (hamiltonian := hamiltonian_of(driver)) is not None:
            tags = tags | {HAMILTONIAN: digest(hamiltonian)}
        self._open.enter_context(run.working(self._new_params(driver), tags, _ABOUT))

    def _new_params(self, driver: nk.driver.AbstractDriver) -> dict[Hashable, object]:
        """A param cannot change, so a later value is filed under the step from which it holds."""
        described = _describe(driver)
        now: dict[Hashable, str] = {}
        for key, value in self._params.items():
            now[f"user.{key}" if described.get(str(key), value) != value else key] = value
        now.update(described.items())
        before, is_first = self._described, self._is_first
        self._described, self._is_first = now, False
        changed = {
            key: value for key, value in now.items() if before.get(key, value if is_first else None) != value
        }
        return {**(now if is_first else {}), f"from_step_{self.next_step}": changed}


def _active_run_id() -> str | None:
    """The run that the user opened, or that `mlflow run` opened for them."""
    mlflow = sys.modules.get("mlflow")  # a script that has not imported it has opened none
    active = mlflow and mlflow.active_run()
    return active.info.run_id if active else os.environ.get("MLFLOW_RUN_ID") or None


def _select_run(name: str, experiment: str | None) -> Run:
    store, active = select_store(experiment)
    if active is None:
        return Run(store, store.create(name, {STAGE: "script"}))
    host = store.last_seen(active)
    if STAGE in host.tags or "energy" in host.metrics:  # two curves would merge
        return Run(store, store.create(name, {STAGE: "script", PARENT: active}))
    store.log(active, tags={FORMAT_TAG: str(FORMAT), STAGE: "script", GUEST: name})
    return Run(store, active, is_guest=True)


def select_store(experiment: str | None) -> tuple[Store, str | None]:
    """The store, set to the experiment, and the active run if it is in that experiment."""
    active = _active_run_id()
    chosen = os.environ.get("MLFLOW_EXPERIMENT_ID")  # where `mlflow.set_experiment` leaves its choice
    store = Store(_location(follows_mlflow=bool(active or chosen)))
    if active and not (host := store.info(active)).deleted:
        hosts_experiment = store.experiment_name(host.experiment_id)
        if experiment in (None, hosts_experiment):
            store.experiment = hosts_experiment or "srlab"
            return store, active
    if chosen and not experiment and not (experiment := store.experiment_name(chosen)):
        warnings.warn(
            f"MLflow's active experiment {chosen} is not in this store, and is ignored", stacklevel=2
        )
    store.experiment = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "srlab"
    return store, None


def _location(follows_mlflow: bool) -> Location:
    """An id belongs to the store that MLflow itself uses, which without a URI is not srlab's."""
    location = Location.here()
    if location.mlflow_server or not follows_mlflow:
        return location
    import mlflow

    uri = mlflow.get_tracking_uri()
    in_use = uri.startswith("file:") or location.mlflows_default.exists()
    return replace(location, mlflow_server=uri) if in_use else location


def _n_samples(driver: nk.driver.AbstractDriver) -> int:
    return getattr(driver.state, "n_samples", 0)


def _sizes(driver: nk.driver.AbstractDriver) -> dict[str, int]:
    return {"n_parameters": count_coordinates(driver.state.parameters), "n_samples": _n_samples(driver)}


def _describe(driver: nk.driver.AbstractDriver) -> dict[str, str]:
    described: dict[str, object] = {**_sizes(driver), "driver": type(driver).__name__}
    if rule := getattr(driver, "rule", None):
        described["driver.rule"] = rule
    elif isinstance(shift := getattr(driver, "diag_shift", None), Real):
        described["driver.diag_shift"] = shift
    return {key: str(value) for key, value in described.items()}


def _sampled(driver: nk.driver.AbstractDriver, batches: complex | None, is_ours: bool) -> dict[str, complex]:
    """NetKet's optimisers draw one batch a step. Its integrators do not say how many they draw."""
    if batches is None and not is_ours and isinstance(driver, nk.driver.AbstractOptimizationDriver):
        batches = 1
    if batches is None or not _n_samples(driver):
        return {}
    return {"batches": batches, "samples": batches * _n_samples(driver)}
