"""A sweep: every combination as an experiment of its own, under one parent run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from srlab.config.coercion import dump
from srlab.config.schema import Config
from srlab.errors import InputError, RunError
from srlab.experiments.combinations import Combinations
from srlab.experiments.pinning import pinned
from srlab.experiments.runner import (
    check_servers,
    checked_location,
    claim_experiment,
    identify,
    perform,
    plan,
    save_manifest,
)
from srlab.redaction import secrets_in
from srlab.stages.context import Context, launcher_of, open_store
from srlab.stages.results import Record
from srlab.stages.revisions import revised
from srlab.store.formats import fingerprint
from srlab.store.location import Location
from srlab.store.run import claim


@contextmanager
def sweep(settings: Combinations) -> Iterator[tuple[Context, list[Record]]]:
    """Runs it, and holds its lock while the caller writes the reports."""
    configs = {label: pinned(config) for label, config in settings.configs.items()}
    calls = [(config, _plan(label, config)) for label, config in configs.items()]
    first = calls[0][0]
    location = checked_location(first)
    for config in configs.values():
        check_servers(config, location)
    members = [fingerprint(revised(*identify(config))) for config in configs.values()]
    secrets = [secret for config in configs.values() for _, secret in secrets_in(dump(config))]
    identity = {"sweep": settings.name, "members": members} | ({"secrets": secrets} if secrets else {})
    store = open_store(location, first.tracking.experiment)
    with claim(store, "experiment", identity, settings.name) as run:
        with run.working(
            {"experiment": "sweep", "combinations": len(calls), "swept": " ".join(settings.keys)}
        ):
            run.save("config.json", {"sweep": list(settings.configs)})
            records = launcher_of(first, location).map(
                partial(_member, location, run.id), calls, "combinations"
            )
            save_manifest(run, records)
        yield Context(first, location, run.id), records


def _plan(label: str, config: Config) -> dict[str, float]:
    try:
        return plan(config)
    except InputError as error:
        raise InputError(f"{error} (with {label})") from None


def _member(location: Location, parent: str, config: Config, sizes: dict[str, float]) -> Record:
    with claim_experiment(config, location, parent) as context:
        try:
            perform(context, sizes)
        except RunError as error:
            return Record("member", context.parent, {"failure": str(error)})
        return Record("member", context.parent)
