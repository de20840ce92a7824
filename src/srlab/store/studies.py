"""Persistent Optuna studies that survive kills and give one answer for any number of workers.

A trial enters the storage only when it has ended, in one transaction, so none is ever left RUNNING.
Proposals and pruning see only earlier waves, in the order of `index`, and never the order of arrival.
"""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.storages import RDBStorage
from optuna.trial import TrialState

from srlab.errors import SettingError
from srlab.redaction import conceal, remember
from srlab.sampling.batch import derive_seed
from srlab.store.embedded import scratch_copy
from srlab.store.formats import FORMAT, FORMAT_TAG, check_format
from srlab.store.location import Location
from srlab.store.uris import sqlite_uri, with_driver

Params = dict[str, Any]  # any JSON value, by the name of its dimension
Label = str | float | bool | None
_STARTUP_TRIALS = 4


class Range(NamedTuple):
    """Both ends are included."""

    low: float
    high: float
    log: bool = False
    integer: bool = False


@dataclass(frozen=True)
class Choices:
    """JSON values, in no order."""

    values: Sequence[object]

    @property
    def labels(self) -> list[Label]:
        """Optuna holds only scalars, and tells them apart by ==, for which 1 is True."""
        labels = [
            value if isinstance(value, str | int | float | None) else _text(value) for value in self.values
        ]
        return labels if len(set(labels)) == len(labels) else [_text(value) for value in self.values]

    def label(self, value: object) -> Label:
        texts = [_text(choice) for choice in self.values]
        place = texts.index(_text(value)) if _text(value) in texts else self.values.index(value)
        return self.labels[place]

    def value(self, label: Label) -> object:
        return self.values[self.labels.index(label)]


Space = Mapping[str, Range | Choices]


@dataclass(frozen=True)
class Trial:
    index: int
    params: Params
    state: str = "COMPLETE"  # or PRUNED, or FAIL
    value: float | None = None
    curve: dict[int, float] = field(default_factory=dict)
    run_id: str = ""


def open_storage(location: Location) -> RDBStorage:
    uri = _uri(location)
    remember(uri)
    # A server or a firewall may drop a connection that idles through a long trial.
    options = {"connect_args": {"timeout": 60}} if uri.startswith("sqlite") else {"pool_pre_ping": True}
    # A server's tables are made on first use.
    with location.lock("store") if location.optuna_server else nullcontext():
        return RDBStorage(uri, engine_kwargs=dict(options))


def _uri(location: Location) -> str:
    if location.optuna_server:
        return with_driver(location.optuna_server)
    database = location.folder / "optuna.db"
    if location.is_read_only:
        return sqlite_uri(scratch_copy(database))
    with location.lock("store"):
        if not database.exists():  # Optuna cannot make its tables safely in place
            database.parent.mkdir(parents=True, exist_ok=True)
            for leftover in database.parent.glob(f".{database.name}.*"):
                leftover.unlink()
            partial = database.with_name(f".{database.name}.{os.urandom(4).hex()}")
            RDBStorage(sqlite_uri(partial)).engine.dispose()
            partial.replace(database)
    return sqlite_uri(database)


class Studies:
    def __init__(self, location: Location) -> None:
        self._location = location

    @cached_property
    def _storage(self) -> RDBStorage:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        return open_storage(self._location)

    def check(self) -> None:
        try:
            self._storage.get_all_studies()
        except Exception as error:
            advice = "; PostgreSQL needs srlab's 'postgres' extra" if isinstance(error, ImportError) else ""
            cause = f"cannot be opened ({conceal(str(error))}){advice}"
            raise SettingError("tracking.optuna_storage", cause) from None

    def _open(self, name: str) -> optuna.Study:
        study = optuna.create_study(
            storage=self._storage, study_name=name, direction="minimize", load_if_exists=True
        )
        if FORMAT_TAG not in study.user_attrs:
            study.set_user_attr(FORMAT_TAG, FORMAT)
        check_format(study.user_attrs[FORMAT_TAG], f"the study '{name}'")
        return study

    def of_run(self, run_id: str, title: str, objective: str, pointers: dict[str, str]) -> tuple[str, int]:
        """The name and the number of a run's study. One that is stored keeps the title that it has."""
        suffix = f" ({run_id[:12]})"
        stored = [name for name in optuna.get_all_study_names(self._storage) if name.endswith(suffix)]
        study = self._open(stored[0] if stored else title + suffix)
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            study.set_metric_names([objective])
        for key, value in pointers.items():
            study.set_user_attr(key, value)
        return study.study_name, self._storage.get_study_id_from_name(study.study_name)

    def forget(self, run_ids: Sequence[str]) -> None:
        """Deletes the studies of these runs."""
        suffixes = tuple(f" ({run_id[:12]})" for run_id in run_ids)
        for name in optuna.get_all_study_names(self._storage):
            if name.endswith(suffixes):
                optuna.delete_study(study_name=name, storage=self._storage)

    def trials(self, name: str) -> list[Trial]:
        found = {
            t.user_attrs["index"]: Trial(
                t.user_attrs["index"],
                t.user_attrs.get("params", t.params),
                t.state.name,
                t.value,
                t.intermediate_values,
                t.user_attrs["run_id"],
            )
            for t in self._open(name).trials
            if "index" in t.user_attrs
        }
        return [found[index] for index in sorted(found)]

    def add(self, name: str, space: Space, trial: Trial) -> None:
        if trial.index not in [known.index for known in self.trials(name)]:
            self._open(name).add_trial(_frozen(trial, space))


def _frozen(trial: Trial, space: Space) -> optuna.trial.FrozenTrial:
    labels = trial.params | {key: each.label(trial.params[key]) for key, each in _choices(space).items()}
    values = {} if labels == trial.params else {"params": trial.params}
    return optuna.trial.create_trial(
        state=TrialState[trial.state],
        value=trial.value,
        params=labels,
        distributions=_distributions(space),
        intermediate_values=trial.curve,
        user_attrs={"index": trial.index, "run_id": trial.run_id} | values,
    )


def _replay(space: Space, known: list[Trial], seed: int = 0) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=seed % 2**32, n_startup_trials=_STARTUP_TRIALS),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2),
    )
    for trial in known:
        # TPE ignores failures. As the worst of results, a divergence steers it away.
        worst = Trial(trial.index, trial.params, value=float("inf"))
        study.add_trial(_frozen(worst if trial.state == "FAIL" else trial, space))
    return study


def propose(space: Space, known: list[Trial], n: int, seed: int) -> list[Params]:
    """TPE's next `n` points. Each wave has its own seed, or a resumed search would repeat itself."""
    study = _replay(space, known, derive_seed(seed, "search", len(known)))
    asked = [study.ask(_distributions(space)).params for _ in range(n)]
    return [
        labels | {key: each.value(labels[key]) for key, each in _choices(space).items()} for labels in asked
    ]


def should_prune(space: Space, known: list[Trial], curve: dict[int, float]) -> bool:
    """Whether a trial with these intermediate values is worse than the median of those completed."""
    trial = _replay(space, known).ask()
    for step, value in curve.items():
        trial.report(value, step)
    return trial.should_prune()


def best(trials: list[Trial]) -> Trial | None:
    complete = [trial for trial in trials if trial.state == "COMPLETE"]
    return min(complete, key=lambda trial: trial.value or 0.0, default=None)


def _distributions(space: Space) -> dict[str, BaseDistribution]:
    return {key: _distribution(dimension) for key, dimension in space.items()}


def _choices(space: Space) -> dict[str, Choices]:
    return {key: dimension for key, dimension in space.items() if isinstance(dimension, Choices)}


def _distribution(dimension: Range | Choices) -> BaseDistribution:
    if isinstance(dimension, Choices):
        return CategoricalDistribution(dimension.labels)
    low, high, log, integer = dimension
    return IntDistribution(int(low), int(high), log) if integer else FloatDistribution(low, high, log)


def _text(value: object) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False)
