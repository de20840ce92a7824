"""Looking things up through MLflow's client."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from srlab.store.info import RunInfo

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment, Run
    from mlflow.store.entities import PagedList

Found = TypeVar("Found")
_EXPERIMENTS_AT_ONCE = 100


def if_exists(get: Callable[[str], Found], identifier: str) -> Found | None:
    try:
        return get(identifier)
    except Exception as error:
        if getattr(error, "error_code", None) != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def experiment_ids(client: "MlflowClient") -> list[str]:
    experiments: list[Experiment] = _pages(client.search_experiments)
    return [experiment.experiment_id for experiment in experiments]


def search_tag(client: "MlflowClient", experiments: list[str], key: str, value: str) -> list[RunInfo]:
    assert value.replace("_", "").isalnum(), "users' text never goes into a filter"
    runs: list[Run] = []
    for first in range(0, len(experiments), _EXPERIMENTS_AT_ONCE):
        some = experiments[first : first + _EXPERIMENTS_AT_ONCE]
        runs += _pages(client.search_runs, experiment_ids=some, filter_string=f"tags.`{key}` = '{value}'")
    return sorted(map(RunInfo.of, runs), key=lambda run: (run.started, run.id))


def _pages(search: Callable[..., "PagedList[Found]"], **arguments: object) -> list[Found]:
    page = search(**arguments)
    found = list(page)
    while page.token:
        page = search(**arguments, page_token=page.token)
        found += page
    return found
