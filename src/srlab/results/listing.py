"""`srlab.runs`."""

import math
from contextlib import suppress

import pandas as pd

from srlab.config.text import Data
from srlab.errors import RunError
from srlab.experiments.page.tracked import Tracked, condition
from srlab.experiments.page.trainings import TrainingRun, trainings
from srlab.store.location import Location
from srlab.store.lookup import RunIndex
from srlab.store.store import STAGE, RunInfo

_COLUMNS = ["id", "name", "experiment", "status", "started", "energy", "energy_error", "variance"]
_WORDS: dict[str, Data] = {"True": True, "False": False, "true": True, "false": False}


def runs() -> pd.DataFrame:
    """The store's experiments and scripts, as a pandas `DataFrame` with one row for each, the latest last.

    Its columns are `id`, `name`, `experiment`, `status`, `started`, and the `energy`, `energy_error` and `variance` that
    `srlab.load` gives, or NaN. The settings follow under their dotted keys, such as `system.j2`.

    Example:
        driver.run(3, out=srlab.MLflowLog("listed"))
        print(srlab.runs()[["name", "status", "energy"]])
    """
    index = RunIndex() if Location.here().exists else None
    rows = [_row(index, info) for info in index.runs] if index else []
    table = pd.DataFrame(rows)
    return table.reindex(columns=[*_COLUMNS, *sorted(set(table.columns) - set(_COLUMNS))])


def _row(index: RunIndex, info: RunInfo) -> dict[str, object]:
    row = {"id": info.id, "name": info.name, "experiment": info.params.get("experiment", "script")}
    row |= {"status": condition(info), "started": pd.Timestamp(info.started, unit="ms", tz="UTC")}
    try:
        found = trainings(Tracked(index.store, info)) if row["experiment"] != "sweep" else []
    except RunError:  # a damaged run is still listed
        found = []
    settings = {key: typed(text) for key, text in info.params.items()}
    return {**settings, **row, **result_of(found[0] if len(found) == 1 else None)}


def result_of(run: TrainingRun | None, field: float | None = None) -> dict[str, float]:
    """As its report opens: from its evaluation or, for a script, from its last step."""
    unknown = dict.fromkeys(_COLUMNS[-3:], math.nan)
    if run is None or run.failure:
        return unknown
    if (end := run.endpoint) is not None:
        if not end.ranked(run.objection):
            return unknown
        if field is not None and (each := end.by_field):  # a family is evaluated only at some fields
            places = [i for i, known in enumerate(each.field) if math.isclose(known, field)]
            return unknown | (
                {"energy": each.energy[places[0]], "energy_error": each.error[places[0]]} if places else {}
            )
        variance = math.nan if run.objection else end.energy_variance
        return {"energy": end.best_energy, "energy_error": end.best_error, "variance": variance}
    last = run.info.metrics if run.info.tags.get(STAGE) == "script" else {}
    logged = {"energy": "energy", "energy_error": "energy_error", "variance": "energy_variance"}
    return {name: last.get(key, math.nan) for name, key in logged.items()}


def typed(text: str) -> Data:
    """MLflow keeps params as text. What Python would print just so is a number again."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text:
                return kind(text)
    return _WORDS.get(text, text)
