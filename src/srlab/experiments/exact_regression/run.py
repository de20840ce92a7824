from dataclasses import replace

from srlab.config.schema import Config
from srlab.errors import NumericalError, RunError
from srlab.experiments.exact_regression.matching import matched_state
from srlab.experiments.exact_regression.noise import matched_noise
from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.results import FAILURES, FitError
from srlab.experiments.exact_regression.settings import ExactRegression, large_steps, model_configs
from srlab.experiments.exact_regression.trajectory import Trajectory
from srlab.stages.context import Context
from srlab.stages.plan import population_peak, training_peak
from srlab.stages.results import Record


def peak(config: Config) -> int:
    amplitude = config.section(ExactRegression).channel == "amplitude"
    return max(training_peak(config), population_peak(config, diagonalises=True, amplitude=amplitude))


def run(context: Context) -> list[Record]:
    first, n_seeds = context.config.seed, context.config.section(ExactRegression).n_seeds
    by_seed = context.map(_seed, [(seed,) for seed in range(first, first + n_seeds)], "seeds")
    records = [record for found in by_seed for record in found]
    if not any(record.role == "risk" for record in records):
        raise RunError(f"no seed gave a result. At seed {first}, {by_seed[0][0].labels[FAILURES['noise']]}")
    return records


def _seed(context: Context, seed: int) -> list[Record]:
    """A comparison that fails leaves its cause on the seed's training records, and stops nothing else."""
    config = replace(context.config, seed=seed)
    context = replace(context, config=config)
    longest = max(*large_steps(config), config.section(ExactRegression).frozen_step)
    small = Trajectory(context, model_configs(config)["small"], "small")
    large = Trajectory(context, replace(config, train=replace(config.train, steps=longest)), "large")
    study, records, failures = Study(context), [], {}
    for comparison, compare in (("noise", matched_noise), ("state", matched_state)):
        try:
            for record in compare(study, small, large):
                records.append(record)
        except (FitError, NumericalError) as error:
            failures[FAILURES[comparison]] = str(error)
    records = [*small.records(**failures), *large.records(**failures), *records]
    return [replace(record, labels={"seed": seed, **record.labels}) for record in records]
