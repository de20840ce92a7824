"""An experiment as one parent run, whose manifest lists the runs that it is made of."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from srlab.config.coercion import dump
from srlab.config.schema import Config
from srlab.errors import redact_values
from srlab.experiments.plan import plan
from srlab.stages.context import Context, launcher_of, open_store, open_studies
from srlab.stages.training import training_identity
from srlab.tracking.location import Location
from srlab.tracking.run import RESULT, claim


@contextmanager
def experiment(config: Config) -> Iterator[Context]:
    """Runs it, and holds its lock while the caller writes the report."""
    sizes, location = plan(config), Location.here(config.tracking.optuna_storage)
    launcher_of(config, location).check()
    if location.optuna_server:
        open_studies(location).check()
    # Where and on what it runs is no part of what an experiment is.
    identity = {
        k: v for k, v in dump(config, defaults=False).items() if k not in ("compute", "tracking", "jobs")
    }
    identity["trainings"] = [training_identity(training) for training in config.trainings()]
    resolved = redact_values(dump(config))
    store = open_store(location, config.tracking.experiment)
    with claim(store, "experiment", identity, config.name) as run:
        context = Context(config, location, run.id)
        with run.working(resolved | sizes):
            run.save("config.json", {"config": resolved, "plan": sizes})
            records = import_module(f"srlab.experiments.{config.experiment}").run(context)
            run.save(RESULT, {"records": records})
        yield context
