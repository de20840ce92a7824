"""The training runs behind any tracked run, each with its settings and its endpoint."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from srlab.experiments.page.tracked import Tracked, condition
from srlab.stages.results import EVALUATE, SEARCH, TRAIN, Endpoint, Record
from srlab.store.formats import HAMILTONIAN
from srlab.store.run import ERROR, WARNINGS
from srlab.store.store import STAGE, RunInfo

_SETTINGS = ("seed", "system", "model", "sampling", "update", "train", "precision")  # among a run's params
_NOT_SETTINGS = ("name", "scale", "tracking", "jobs", "n_parameters")
_SAME_OPERATOR = ("system.sign_rule", "system.sector")
_METRICS = ("energy", "energy_error", "relative_error", "energy_variance")
_COSTS = ("batches", "samples", "seconds/step")
FINAL = (*_METRICS, "summed_energy")


@dataclass(frozen=True)
class TrainingRun:
    """`record` names the parent itself if that failed before it had a training run."""

    name: str
    tracked: Tracked
    record: Record
    settings: dict[str, str]  # by dotted key
    endpoint: Endpoint | None = None
    objection: str | None = None  # to the endpoint's sampled energy
    evaluation: RunInfo | None = None  # the endpoint's run

    @property
    def info(self) -> RunInfo:
        return self.tracked.runs.get(self.record.run_id) or self.tracked.store.info(self.record.run_id)

    @property
    def failure(self) -> str | None:
        if self.record.steps or self.endpoint:  # the run may have gone on since, and failed later
            return self.record.failure
        return self._failed.tags.get(ERROR, "it failed") if self._failed else None

    @property
    def status(self) -> str:
        if self.record.steps or self.endpoint:  # an experiment goes on only after a numerical failure
            return "diverged" if self.record.failure else "finished"
        return condition(self._failed or (self.tracked.info if self.tracked.is_climbing else self.info))

    @property
    def _failed(self) -> RunInfo | None:
        return next((run for run in (self.info, self.tracked.info) if run.status == "FAILED"), None)

    @cached_property
    def history(self) -> pd.DataFrame:
        """By step, with the running totals `samples` and `seconds`.

        The first step counts as a median one: it compiles, unless another run of that process has already.
        """
        history = self.tracked.history(self.record, *_METRICS, *_COSTS).sort_index()
        seconds = history["seconds/step"].copy()
        if len(seconds) > 1:
            seconds.iloc[0] = seconds.iloc[1:].median()
        samples = history["samples"].fillna(history["batches"] * self._batch_sizes(history.index.to_numpy()))
        samples *= np.diff(history.index, prepend=-1)  # a script may log only some of its steps
        return history.assign(samples=samples.cumsum(), seconds=seconds.cumsum())

    def final(self) -> dict[str, float]:
        """What it cost, and those of `FINAL` that are known: from its evaluation, or else from its last step."""
        last = self.history.iloc[-1].to_dict() if len(self.history) else {}
        known = vars(self.endpoint) if self.endpoint else {} if self.failure else last
        sound: tuple[str, ...] = FINAL
        if self.objection:
            sound = ("summed_energy", "relative_error") if known["summed_energy"] else ()
        figures = {key: known[key] for key in sound if known.get(key) is not None}
        return figures | {key: last[key] for key in ("samples", "seconds") if key in last}

    @cached_property
    def hamiltonians(self) -> set[object]:
        """Marks of its Hamiltonian. Runs that share one have energies that can be ranked."""
        tags, params = self.info.tags, self.info.params
        marks: set[object] = {tags[HAMILTONIAN]} if HAMILTONIAN in tags else set()
        if tags.get(STAGE) == "script" or (marks and params.get("system.name") == "factory"):
            # Format 1 has no mark.
            return marks or {frozenset(item for item in params.items() if item[0] != "seed")}
        system = {k: v for k, v in params.items() if k.startswith("system.") and k not in _SAME_OPERATOR}
        is_family = "," in system.get("system.field", "")  # its energy is a mean over the evaluation's fields
        fields = is_family and self.tracked.stored_config.get("evaluation", {}).get("n_fields")
        return marks | {(frozenset(system.items()), fields)}

    def _batch_sizes(self, steps: Int[np.ndarray, " steps"]) -> Float[np.ndarray, " steps"]:
        params = {} if self.info.tags.get(STAGE) == "script" else self.info.params
        sizes = np.full(len(steps), float(params.get("sampling.n_samples", "nan")))
        for phase in json.loads(params.get("train.ramp", "[]")):
            sizes[steps >= phase["start"]] = phase["n_samples"] or float(params["sampling.n_samples"])
        return sizes


def trainings(tracked: Tracked) -> list[TrainingRun]:
    """A sweep stands for its members' runs, and a search for its best trial."""
    if tracked.kind == "sweep":
        return [run for member in tracked.members for run in trainings(member)]
    if tracked.info.tags[STAGE] == "script":
        return [TrainingRun(tracked.info.name, tracked, tracked.manifest[0], _settings(tracked.info.params))]
    records = [r for r in tracked.manifest if tracked.runs[r.run_id].tags.get(STAGE) == TRAIN.name]
    # They led to its state.
    records = [record for record in records if record.role not in ("level", "check", "outdone")]
    others = [] if tracked.is_climbing else list(tracked.runs.values())
    if not records or tracked.info.tags[STAGE] == TRAIN.name:  # no manifest lists their evaluations
        records, others = records or _best_trials(tracked), tracked.store.tagged(STAGE, EVALUATE.name)
    runs = [_training(tracked, record, others) for record in records]
    whole = _settings(_flat(tracked.given_config))
    if len(runs) > 1:
        return [
            replace(run, name=f"{run.name}: {run.info.name.removeprefix(f'{run.name}: ')}") for run in runs
        ]
    if not runs and not tracked.is_complete:
        return [TrainingRun(tracked.info.name, tracked, Record("train", tracked.info.id), whole)]
    # Its own config says more than a run's params. For a search it also keeps the seeds together, whatever won.
    return [
        replace(run, settings=whole | run.settings if tracked.kind == "solve" else whole or run.settings)
        for run in runs
    ]


def _best_trials(tracked: Tracked) -> list[Record]:
    records = []
    for best in (search.result.best for search in tracked.results(SEARCH, required=False)):
        steps = best.params.get("train.steps", tracked.stored_config["train"]["steps"])
        records.append(Record("train", best.run_id, {"steps": int(float(str(steps)))}))
    return [record for record in records if not tracked.store.info(record.run_id).deleted]


def _training(tracked: Tracked, record: Record, others: Iterable[RunInfo]) -> TrainingRun:
    params = (tracked.runs.get(record.run_id) or tracked.store.info(record.run_id)).params
    settings = {key: value for key, value in params.items() if key.partition(".")[0] in _SETTINGS}
    settings["compute.precision"] = settings.pop("precision", "")
    ends = [
        run
        for run in others
        if run.tags.get(STAGE) == EVALUATE.name and run.finished and run.params.get("train") == record.run_id
    ]
    end = max(
        ends, key=lambda run: (run.params["step"] == str(record.steps), int(run.params["step"])), default=None
    )
    if steps := record.steps or (end and end.params["step"]):
        settings["train.steps"] = str(steps)
    endpoint = tracked.result(EVALUATE, end.id) if end and not end.deleted else None
    objection = endpoint.objection(end.tags.get(WARNINGS, "")) if end and endpoint else None
    return TrainingRun(
        tracked.info.name,
        tracked,
        record,
        _settings(settings),
        endpoint,
        objection,
        end if endpoint else None,
    )


def _flat(section: Mapping[str, object], prefix: str = "") -> dict[str, str]:
    """Dotted keys, with values spelled as a run's params are."""
    flat: dict[str, str] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value if isinstance(value, str) else json.dumps(value)
    return flat


def _settings(params: Mapping[str, str]) -> dict[str, str]:
    """A factory stands as its section's name."""
    settings = {key: value for key, value in params.items() if key.partition(".")[0] not in _NOT_SETTINGS}
    for section in ("system", "model", "update"):
        if settings.get(f"{section}.name") == "factory":
            settings[f"{section}.name"] = settings.pop(f"{section}.factory", "factory")
    return settings
