from dataclasses import replace
from itertools import product

import numpy as np

from srlab.config.models import ModelSection
from srlab.config.physics import label_of
from srlab.config.schema import MAX_NAME, Config
from srlab.config.systems import SystemSection
from srlab.diagnostics.population import Population
from srlab.experiments.update_tracking.settings import UpdateTracking, trainings
from srlab.rules import MSSR, SPRING, SR, Rule
from srlab.stages.context import Context
from srlab.stages.factories import training_shift
from srlab.stages.plan import population_peak, training_peak
from srlab.stages.results import Label, Record
from srlab.stages.setup import setup_for
from srlab.stages.train import train
from srlab.stages.train_loop import Observer
from srlab.training.engine import Proposal
from srlab.training.objectives import TARGET_SCALE

REFERENCE_SHIFT = 1e-4
_NAME = "{method} seed {seed}, {n_samples} samples, rate {learning_rate}, {model} on {system}"


def peak(config: Config) -> int:
    return max(
        training_peak(config), training_peak(config, MSSR()), population_peak(config, diagonalises=False)
    )


def run(context: Context) -> list[Record]:
    grid, calls = context.config.section(UpdateTracking), []
    for base, n_samples, sweep in product(trainings(context.config), grid.n_samples, grid.sweeps):
        sampling = replace(base.sampling, n_samples=n_samples)
        schedule = replace(base.train, learning_rate=sweep.learning_rate)
        for seed in sweep.seeds:
            calls.append((replace(base, seed=base.seed + seed, sampling=sampling, train=schedule),))
    return [record for records in context.map(_track, calls, "configurations") for record in records]


def _track(context: Context, config: Config) -> list[Record]:
    def relative_error(proposal: Proposal) -> float:
        population = Population(
            proposal.report.psi, setup_for(config).system, context.budget, scale=TARGET_SCALE
        )
        reference = population.problem.solve([REFERENCE_SHIFT])[0]
        error, size = population.squared_norms(np.array([proposal.update.direction - reference, reference]))
        return error / size if size else np.nan

    shift, observer, records = training_shift(config.update), Observer("update_error", relative_error), []
    rules: dict[str, Rule] = {
        "sr": SR(shift=shift),
        "spring": SPRING(shift=shift, momentum=config.section(UpdateTracking).momentum),
        "mssr": MSSR(weights="separate_batch", smoothing=0.9, min_shift=0.0),
    }
    labels: dict[str, Label] = {
        "system": label_of(config.system, SystemSection),
        "model": label_of(config.model, ModelSection),
        "n_samples": config.sampling.n_samples,
        "learning_rate": config.train.learning_rate,
        "seed": config.seed,
    }
    for method, rule in rules.items():
        name = _NAME.format(method=method, **labels)[:MAX_NAME]
        training = train(context, replace(config, update=rule), name, observer=observer, may_diverge=True)
        records.append(training.record("run", method=method, **labels))
    return records
