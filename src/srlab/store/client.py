"""MLflow's client: its pages, its missing things, and a server's password kept out of its errors."""

import traceback
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from srlab.errors import InputError, RunError
from srlab.redaction import conceal, redact, remember
from srlab.store.location import Location

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

Found = TypeVar("Found")
_EXPERIMENTS_AT_ONCE = 100


def connect(location: Location) -> "MlflowClient":
    def client() -> "MlflowClient":
        uri = location.mlflow_uri()
        from mlflow import MlflowClient  # only now is its telemetry off

        return MlflowClient(uri)

    if (server := location.mlflow_server) is None or redact(server) == server:
        return client()
    remember(server)
    return _Discreet(_discreetly(client))


def if_exists(get: Callable[[str], Found], identifier: str) -> Found | None:
    try:
        return get(identifier)
    except Exception as error:
        if getattr(error, "error_code", None) != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def search_tag(client: "MlflowClient", key: str, value: str, experiment: str | None = None) -> list["Run"]:
    """In one experiment, or in all."""
    assert value.replace("_", "").isalnum(), "users' text never goes into a filter"
    ids = [experiment] if experiment else [each.experiment_id for each in _pages(client.search_experiments)]
    runs = []
    for first in range(0, len(ids), _EXPERIMENTS_AT_ONCE):
        some = ids[first : first + _EXPERIMENTS_AT_ONCE]
        runs += _pages(partial(client.search_runs, some, f"tags.`{key}` = '{value}'"))
    return runs


def _pages(search: Callable[..., Any]) -> list[Any]:
    found = list(page := search())
    while page.token:
        page = search(page_token=page.token)
        found += page
    return found


class _Discreet:
    def __init__(self, client: object) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._client, name)
        return partial(_discreetly, member) if callable(member) else member


def _discreetly(function: Callable[..., Any], /, *args: object, **kwargs: object) -> Any:
    try:
        return function(*args, **kwargs)
    except Exception as error:
        messages = "".join(traceback.format_exception(error, limit=0))
        if conceal(messages) == messages:
            raise
        quiet = (InputError if isinstance(error, InputError) else RunError)(conceal(str(error)))
        vars(quiet)["error_code"] = getattr(error, "error_code", None)
    raise quiet  # out here, or it would keep the first error as its context
