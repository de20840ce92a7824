"""Where things are in the MLflow UI and the Optuna dashboard, and text that a run's description shows as it is."""

import re
from urllib.parse import quote, urlencode, urlsplit

from srlab.store.location import Location

HOST, UI_PORT, DASHBOARD_PORT = "127.0.0.1", 5000, 8080
_VIEW = {"workflowType": "machine_learning"}  # without it, the UI asks for a language model's traces


def ui_address(location: Location) -> str:
    """A tracking server's own, without its password, or else that of `srlab ui`."""
    parts = urlsplit(location.mlflow_server or "")
    if parts.scheme not in ("http", "https"):
        return f"http://{HOST}:{UI_PORT}/"
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}/"


def runs_page(experiment_id: str, search: str = "", lowest: str = "") -> str:
    """The runs that a filter selects, from the `lowest` value of a metric upwards."""
    query = _VIEW | ({"searchFilter": search} if search else {})
    query |= {"orderByKey": f"metrics.`{lowest}`", "orderByAsc": "true"} if lowest else {}
    return f"#/experiments/{experiment_id}/runs?{urlencode(query, quote_via=quote)}"


def run_page(experiment_id: str, run_id: str, tab: str = "") -> str:
    return f"#/experiments/{experiment_id}/runs/{run_id}{tab and '/'}{tab}?{urlencode(_VIEW)}"


def study_address(study_id: int | str) -> str:
    return f"http://{HOST}:{DASHBOARD_PORT}/dashboard/studies/{study_id}"


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>#|~&])", r"\\\1", text)


def link(label: str, address: str) -> str:
    return f"[{markdown(label)}]({address})"
