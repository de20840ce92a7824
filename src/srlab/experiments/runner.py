"""An experiment as one parent run, whose manifest lists the runs that it is made of, and a sweep of experiments."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from srlab.compute.memory import GIB
from srlab.config.coercion import dump
from srlab.config.factory import Factory
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.config.trials import followers, variants
from srlab.errors import RunError, require
from srlab.experiments.catalog import EXPERIMENTS, part
from srlab.experiments.chains import lines_of
from srlab.experiments.combinations import Combinations, naming
from srlab.experiments.pinning import pinned, store_of
from srlab.redaction import guarded, redact, secrets_in
from srlab.stages.context import Context, budget_of, launcher_of, open_store, open_studies
from srlab.stages.factories import rule_identity, rule_of
from srlab.stages.init import source_of
from srlab.stages.observe import Request
from srlab.stages.results import EVALUATE, SEARCH, SWEEP, TUNE, Record
from srlab.stages.revisions import Identity, Revisions, claim_revised, resolved, revised
from srlab.stages.settling import settled
from srlab.stages.setup import build_system, setup_for
from srlab.stages.suitability import check_suitable
from srlab.stages.train import training_identity
from srlab.store.addresses import link, runs_page
from srlab.store.formats import fingerprint
from srlab.store.location import Location
from srlab.store.run import RESULT, Run, claim
from srlab.store.store import NAME, PARENT, SHOWN_NAME
from srlab.store.uris import is_server

PLACE = ("compute", "tracking", "jobs")  # where and on what it runs is no part of what an experiment is


def plan(config: Config) -> dict[str, float]:
    """Its size, unless it chooses that as it runs. Raises `InputError` for a job that cannot be built, or cannot fit."""
    config, definition = pinned(config), EXPERIMENTS[config.experiment]
    trainings = [_settled(each) for each in definition.trainings(config)]
    for each in [*trainings, *map(_settled, _searched(config))]:
        if each.train.init:
            source_of(store_of(config), each)
    for each in trainings:
        check_suitable(each)
    Request.by_config(config.evaluation.observables, setup_for(trainings[0]).system)
    n_parameters, n_samples = setup_for(trainings[0]).template().n_parameters, trainings[0].sampling.n_samples
    peak = max(map(part(config.experiment, "run").peak, trainings))
    if definition.chooses:
        return {}
    return {
        "n_parameters": n_parameters,
        "n_samples": n_samples,
        "parameters_per_sample": n_parameters / n_samples,
        "estimated_memory_gib": round(peak / GIB, 2),
        "memory_budget_gib": round(budget_of(config) / GIB, 2),
    }


def identify(config: Config) -> tuple[Identity, Revisions]:
    definition = EXPERIMENTS[config.experiment]
    unused = {key for other in EXPERIMENTS.values() if other is not definition for key in other.sections}
    identity = {key: value for key, value in essence(config).items() if key not in {*PLACE, *unused}}
    trainings = definition.trainings(config)
    identity["trainings"] = [training_identity(_settled(training)) for training in trainings]
    if factories := [rule for rule in definition.rules(config) if isinstance(rule, Factory)]:
        identity["rules"] = list(map(rule_identity, factories))
    listed = config.evaluation.observables
    identity |= resolved(
        built=[training_identity(_settled(each)) for each in _searched(config) if _has_factory(each)],
        lanczos=bool(config.evaluation.lanczos_samples),
        links=SEARCH in definition.stages and followers(config),
        observables=any(each.source for each in listed)
        and Request.by_config(listed, build_system(config.system)).identity,
        reference=EVALUATE in definition.stages
        and any(each.system.facts.reference_revision > 1 for each in trainings),
    )
    return identity, definition.revisions(config.experiment, map(rule_of, definition.every_rule(config)))


def _searched(config: Config) -> list[Config]:
    return variants(config) if SEARCH in EXPERIMENTS[config.experiment].stages else []


def _settled(config: Config) -> Config:
    return settled(config, store_of(config) if config.train.init else None)


def _has_factory(config: Config) -> bool:
    return any(isinstance(part, Factory) for part in (config.system, config.model, config.sampling.sampler))


def _checked_location(*configs: Config) -> Location:
    """Refuses bad job and storage settings, which the configs share, before anything is trained."""
    first = configs[0]
    location = Location.here(first.tracking.optuna_storage)
    launcher_of(first, location).check()
    if first.jobs.executor == "slurm":  # SQLite's locks do not hold on most network file systems
        cause = (
            "jobs on several hosts can corrupt an SQLite store; set {} to a server, as docs/cluster.md shows"
        )
        require(is_server(location.mlflow_server), "jobs.executor", cause.format("MLFLOW_TRACKING_URI"))
        if any({SEARCH, TUNE} & set(EXPERIMENTS[config.experiment].stages) for config in configs):
            require(is_server(location.optuna_server), "jobs.executor", cause.format("SRLAB_OPTUNA_STORAGE"))
    if location.optuna_server:
        open_studies(location).check()
    return location


def _save_manifest(run: Run, records: list[Record]) -> None:
    run.save(RESULT, {"records": [record.stored() for record in records]})


@contextmanager
def _claimed(
    config: Config, location: Location, sweep: str | None = None, label: str = "", previous: str | None = None
) -> Iterator[Context]:
    """Its parent run, locked. Under a `sweep` it is a job already, and starts none of its own."""
    store = open_store(location, config.tracking.experiment)
    identity, revisions = identify(config)
    if SWEEP not in EXPERIMENTS[config.experiment].stages:
        # Format 1 had another default for this key, which only sweeps read.
        unused = replace(config.diagnostics, allow_for_correlation=False)
        earlier = identify(replace(config, diagnostics=unused))[0]
        identity = (
            earlier if store.find(fingerprint(["experiment", revised(earlier, revisions)])) else identity
        )
    identity = {**identity, "after": previous} if previous else identity
    with claim_revised(store, "experiment", identity, revisions, config.name, sweep) as run:
        yield Context(
            config,
            location,
            run.id,
            None if sweep else launcher_of(config, location),
            label or config.name,
            previous,
        )


def _unfinished(run: Run) -> str:
    """The description until there is a report."""
    stages = runs_page(run.store.last_seen(run.id).experiment_id, f"tags.{PARENT} = '{run.id}'")
    return f"It has no report yet: see {link('its runs so far', stages)}. If it was stopped, the same command resumes it."


def _perform(context: Context, sizes: dict[str, float]) -> None:
    run, resolved = Run(context.store, context.parent), guarded(dump(context.config))
    name, label = redact(context.config.name), context.label
    tags = (
        {}
        if label == context.config.name
        else {NAME: name, SHOWN_NAME: f"{label} ({name.partition(' ')[0]})"}
    )
    given = EXPERIMENTS[context.config.experiment].given(resolved)
    with run.working(given | sizes, tags, _unfinished(run)):
        run.save("config.json", {"config": resolved, "plan": sizes})
        _save_manifest(run, part(context.config.experiment, "run").run(context))


@contextmanager
def experiment(config: Config) -> Iterator[Context]:
    """Runs it, and holds its lock while the caller writes the report."""
    began, config = time.monotonic(), pinned(config)
    sizes = plan(config)
    with _claimed(config, _checked_location(config)) as context:
        _perform(replace(context, checking_seconds=time.monotonic() - began), sizes)
        yield context


class _Member(NamedTuple):
    config: Config
    sizes: dict[str, float]
    label: str


@contextmanager
def sweep(settings: Combinations, chain: bool = False) -> Iterator[tuple[Context, list[Record]]]:
    """Runs it, and holds its lock while the caller writes the reports."""
    lines = lines_of(settings) if chain else [[label] for label in settings.configs]
    configs, members = {label: pinned(config) for label, config in settings.configs.items()}, {}
    for label, config in configs.items():
        with naming(label):
            members[label] = _Member(config, plan(config), settings.labels.get(label, ""))
    for before, label in (pair for line in lines for pair in pairwise(line)):
        with naming(label):
            _check_link(configs[before], configs[label])
    first, location = next(iter(configs.values())), _checked_location(*configs.values())
    prints = [fingerprint(revised(*identify(config))) for config in configs.values()]
    secrets = [secret for config in configs.values() for _, secret in secrets_in(dump(config))]
    identity = {"sweep": settings.name, "members": prints} | ({"secrets": secrets} if secrets else {})
    chained = {"chain": True} if chain else {}
    store = open_store(location, first.tracking.experiment)
    with claim(store, "experiment", identity | chained, settings.name) as run:
        params = {"experiment": "sweep", "combinations": len(members), "swept": " ".join(settings.keys)}
        with run.working(params | chained, about=_unfinished(run)):
            run.save(
                "config.json",
                {"sweep": list(configs), "inits": [each.train.init for each in configs.values()]},
            )
            calls = [([members[label] for label in line],) for line in lines]
            done = launcher_of(first, location).map(
                partial(_line, location, run.id), calls, "chains" if chain else "combinations"
            )
            by_label = {
                label: record
                for line, found in zip(lines, done, strict=True)
                for label, record in zip(line, found, strict=True)
            }
            records = [by_label[label] for label in members]
            _save_manifest(run, records)
        yield Context(first, location, run.id), records


def _check_link(before: Config, after: Config) -> None:
    one, other = (_settled(each) for each in (before, after))
    cause = "needs parameters of the same shapes at every point, under one sign rule"
    is_alike = (
        setup_for(one).shapes == setup_for(other).shapes
        and one.system.facts.sign_rule == other.system.facts.sign_rule
    )
    require(is_alike, "--chain", cause)


def _line(location: Location, parent: str, members: list[_Member]) -> list[Record]:
    """Each starts from the last one that succeeded."""
    records, previous = [], None
    for config, sizes, label in members:
        with _claimed(config, location, parent, label, previous) as context:
            try:
                _perform(context, sizes)
            except RunError as error:
                records.append(Record("member", context.parent, {"failure": str(error)}))
            else:
                records.append(Record("member", previous := context.parent))
    return records
