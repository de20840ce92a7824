"""The MLflow UI and the Optuna dashboard on a store, on loopback only."""

import os
import socket
import sys

from srlab.errors import InputError
from srlab.store.addresses import HOST, runs_page, ui_address
from srlab.store.embedded import EmbeddedStore
from srlab.store.location import Location
from srlab.store.lookup import RunIndex
from srlab.store.store import Store


def _announce(what: str, port: int, page: str = "") -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise InputError(f"port {port}: {error.strerror}; choose another with --port") from None
    print(f"{what}: http://{HOST}:{port}{page}  (Ctrl-C stops it)", flush=True)


def serve_mlflow(port: int) -> None:
    location = Location.here().require_existing()
    uri = location.mlflow_uri()
    outside = location.scripts_in_mlflows_default()
    runs = [run for run in RunIndex(Store(location)).runs if run.id not in outside]
    page = runs_page(runs[-1].experiment_id if runs else "0")
    if uri.startswith(("http:", "https:")):
        print(f"The tracking server has its own UI: {ui_address(location)}{page}")
        return
    _announce("MLflow UI", port, f"/{page}")
    # The URI goes by the environment, where other users cannot read a password in it.
    settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    options = [
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
        "--no-serve-artifacts",
        "--app-name",
        "srlab",
    ]
    options += [
        "--default-artifact-root",
        (location.embedded or EmbeddedStore(location.folder)).artifacts.as_uri(),
    ]
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", "server", *options], os.environ | settings)


def serve_optuna(port: int) -> None:
    from optuna_dashboard import run_server

    from srlab.store.studies import open_storage  # unlike the dashboard, it can open an empty database

    location = Location.here()
    if not location.optuna_server and not (location.folder / "optuna.db").exists():
        raise InputError(f"there are no studies in {location.folder}; run an ablation or a search first")
    _announce("Optuna dashboard", port)
    run_server(open_storage(location), host=HOST, port=port)
