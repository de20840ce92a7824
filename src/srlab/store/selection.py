"""Which store, experiment and run a script logs to, by MLflow's conventions."""

import os
import sys
import warnings
from dataclasses import replace

from srlab.store.formats import FORMAT, FORMAT_TAG, STAGE
from srlab.store.info import GUEST
from srlab.store.location import Location
from srlab.store.run import Run
from srlab.store.store import PARENT, Store


def active_run_id() -> str | None:
    """The run that the user opened, or that `mlflow run` opened for them."""
    mlflow = sys.modules.get("mlflow")  # a script that has not imported it has opened none
    active = mlflow and mlflow.active_run()
    return active.info.run_id if active else os.environ.get("MLFLOW_RUN_ID") or None


def select_run(name: str, experiment: str | None) -> Run:
    store, active = select_store(experiment)
    if active is None:
        return Run(store, store.create(name, {STAGE: "script"}))
    host = store.info(active)
    if STAGE in host.tags or "energy" in host.metrics:  # two curves would merge
        return Run(store, store.create(name, {STAGE: "script", PARENT: active}))
    store.log(active, tags={FORMAT_TAG: str(FORMAT), STAGE: "script", GUEST: name})
    return Run(store, active, is_guest=True)


def select_store(experiment: str | None) -> tuple[Store, str | None]:
    """The store, set to the experiment, and the active run if it is in that experiment."""
    active = active_run_id()
    chosen = os.environ.get("MLFLOW_EXPERIMENT_ID")  # where `mlflow.set_experiment` leaves its choice
    store = Store(_location(follows_mlflow=bool(active or chosen)))
    if active and not (host := store.info(active)).deleted:
        hosts_experiment = store.experiment_name(host.experiment_id)
        if experiment in (None, hosts_experiment):
            return Store(store.location, hosts_experiment or "srlab"), active
    if chosen and not experiment and not (experiment := store.experiment_name(chosen)):
        warnings.warn(
            f"MLflow's active experiment {chosen} is not in this store, and is ignored", stacklevel=2
        )
    return Store(store.location, experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "srlab"), None


def _location(follows_mlflow: bool) -> Location:
    """An id belongs to the store that MLflow itself uses, which without a URI is not srlab's."""
    location = Location.here()
    if location.mlflow_server or not follows_mlflow:
        return location
    import mlflow

    uri = mlflow.get_tracking_uri()
    in_use = uri.startswith("file:") or location.mlflows_default.exists()
    return replace(location, mlflow_server=uri) if in_use else location
