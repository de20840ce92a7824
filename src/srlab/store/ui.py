"""MLflow's server as `srlab ui` runs it: a browser that has never seen it starts on training runs.

The UI keeps these choices in the browser alone. tests/cli/test_dashboards.py fails if it renames them.
"""

from flask import Response, request
from mlflow.server import app as pages
from mlflow.server.fastapi_app import app

__all__ = ["app"]

_DEFAULTS = """<head><script>
const experiment = (location.hash.match(/experiments\\/(\\d+)/) || [])[1];
const defaults = {
  "mlflow.workflowType_v1": "machine_learning",
  "mlflow.assistant.fab.autoOpenedOnFirstLoad_v1": true,
  [`MLflowLocalStorage-1.1-ExperimentPage-["${experiment}"]-ReactComponentState`]: {
    selectedColumns: ["attributes.`Description`", "metrics.`endpoint_energy`", "metrics.`endpoint_energy_error`"],
    columnOrder: ["attributes.`Run Name`", "runDateAndNestInfo", "metrics.`endpoint_energy`", "metrics.`endpoint_energy_error`"],
    columnWidths: {"attributes.`Run Name`": 320, "metrics.`endpoint_energy`": 150, "metrics.`endpoint_energy_error`": 180},
  },
};
for (const key in defaults) localStorage[key] ??= JSON.stringify(defaults[key]);
</script>"""


@pages.after_request
def _with_defaults(response: Response) -> Response:
    if request.path == "/" and response.status_code == 200:
        response.direct_passthrough = False
        response.set_data(response.get_data(as_text=True).replace("<head>", _DEFAULTS, 1))
    return response
