"""How closely each rule's updates follow the full-summation SR update, along its own trajectory."""

from dataclasses import replace
from itertools import product

import numpy as np

from srlab.config.physics import ModelSection, SystemSection
from srlab.config.schema import Config
from srlab.diagnostics.population import Population
from srlab.regression.centring import TARGET_SCALE
from srlab.stages.context import Context, Record
from srlab.stages.setup import label_of, setup_for
from srlab.stages.training import train
from srlab.stepping import Taken
from srlab.updates import MSSR, SPRING, SR, Rule

REFERENCE_SHIFT = 1e-4


def run(context: Context) -> list[Record]:
    grid, configs = context.config.update_tracking, []
    for base, n_samples, sweep in product(context.config.trainings(), grid.n_samples, grid.sweeps):
        sampling, schedule = (
            replace(base.sampling, n_samples=n_samples),
            replace(base.train, learning_rate=sweep.learning_rate),
        )
        configs += [
            (replace(base, seed=base.seed + seed, sampling=sampling, train=schedule),) for seed in sweep.seeds
        ]
    return [record for records in context.map(_track, configs, "configurations") for record in records]


def _track(context: Context, config: Config) -> list[Record]:
    def relative_error(step: Taken) -> dict[str, float]:
        population = Population(step.psi, setup_for(config).system, context.budget, scale=TARGET_SCALE)
        reference = population.problem.solve([REFERENCE_SHIFT])[0]
        error, size = population.squared_norms(np.array([step.update.direction - reference, reference]))
        return {"update_error": error / size if size else np.nan}

    shift, records = config.training_shift, []
    rules: dict[str, Rule] = {
        "sr": SR(shift=shift),
        "spring": SPRING(shift=shift),
        "mssr": MSSR(weights="separate_batch", smoothing=0.9),
    }
    labels = {
        "system": label_of(config.system, SystemSection),
        "model": label_of(config.model, ModelSection),
        "n_samples": config.sampling.n_samples,
        "learning_rate": config.train.learning_rate,
        "seed": config.seed,
    }
    for method, rule in rules.items():
        name = f"{method}: " + ", ".join(map(str, labels.values()))
        observer = ("update_error", relative_error)
        training = train(
            context, replace(config, update=rule), name[:200], observer=observer, may_diverge=True
        )
        records.append(training.record("run", method=method, **labels))
    return records
