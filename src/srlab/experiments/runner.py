"""An experiment as one parent run, whose manifest lists the runs that it is made of."""

from collections.abc import Iterator
from contextlib import contextmanager

from srlab.config.coercion import dump
from srlab.config.physics import Factory, UpdateSection
from srlab.config.schema import Config
from srlab.config.trials import variants
from srlab.errors import redact_values
from srlab.experiments.catalog import EXPERIMENTS, part
from srlab.experiments.pinning import pinned, store_of
from srlab.memory import GIB
from srlab.stages.context import Context, budget_of, launcher_of, open_store, open_studies
from srlab.stages.factories import rule_of, section_identity
from srlab.stages.init import source_of
from srlab.stages.results import SEARCH, Record
from srlab.stages.revisions import Identity, Revisions, claim_revised, revisions_of
from srlab.stages.setup import setup_for
from srlab.stages.train import training_identity
from srlab.tracking.location import Location
from srlab.tracking.run import RESULT, Run

PLACE = ("compute", "tracking", "jobs")  # where and on what it runs is no part of what an experiment is


def plan(config: Config) -> dict[str, float]:
    """Its size. Raises `InputError` for a job that cannot be built, or cannot fit."""
    config, definition = pinned(config), EXPERIMENTS[config.experiment]
    trainings = definition.trainings(config)
    for each in trainings + (variants(config) if SEARCH in definition.stages else []):
        if each.train.init:
            source_of(store_of(config), each)
    n_parameters, n_samples = setup_for(trainings[0]).template().n_parameters, trainings[0].sampling.n_samples
    peak = max(map(part(config.experiment, "run").peak, trainings))
    return {
        "n_parameters": n_parameters,
        "n_samples": n_samples,
        "parameters_per_sample": n_parameters / n_samples,
        "estimated_memory_gib": round(peak / GIB, 2),
        "memory_budget_gib": round(budget_of(config) / GIB, 2),
    }


def identify(config: Config) -> tuple[Identity, Revisions]:
    definition = EXPERIMENTS[config.experiment]
    identity = {key: value for key, value in dump(config, defaults=False).items() if key not in PLACE}
    identity["trainings"] = [training_identity(training) for training in definition.trainings(config)]
    if factories := [rule for rule in definition.rules(config) if isinstance(rule, Factory)]:
        identity["rules"] = [section_identity(rule, UpdateSection, "update") for rule in factories]
    return identity, revisions_of(definition.stages, map(rule_of, definition.every_rule(config)))


def checked_location(config: Config) -> Location:
    """Refuses bad job and storage settings before anything is trained."""
    location = Location.here(config.tracking.optuna_storage)
    launcher_of(config, location).check()
    if location.optuna_server:
        open_studies(location).check()
    return location


def save_manifest(run: Run, records: list[Record]) -> None:
    run.save(RESULT, {"records": [record.stored() for record in records]})


@contextmanager
def claim_experiment(config: Config, location: Location, sweep: str | None = None) -> Iterator[Context]:
    """Its parent run, locked. Under a `sweep` it is a job already, and starts none of its own."""
    store = open_store(location, config.tracking.experiment)
    with claim_revised(store, "experiment", *identify(config), config.name, sweep) as run:
        yield Context(config, location, run.id, None if sweep else launcher_of(config, location))


def perform(context: Context, sizes: dict[str, float]) -> None:
    run, resolved = Run(context.store, context.parent), redact_values(dump(context.config))
    with run.working(resolved | sizes):
        run.save("config.json", {"config": resolved, "plan": sizes})
        save_manifest(run, part(context.config.experiment, "run").run(context))


@contextmanager
def experiment(config: Config) -> Iterator[Context]:
    """Runs it, and holds its lock while the caller writes the report."""
    config = pinned(config)
    sizes = plan(config)
    with claim_experiment(config, checked_location(config)) as context:
        perform(context, sizes)
        yield context
