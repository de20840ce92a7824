import math
from dataclasses import replace
from itertools import product

from srlab.config.schema import Config
from srlab.experiments.exact_regression.matching import fit, fitted_state
from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.exact_regression.states import at_step
from srlab.launch.progress import progress
from srlab.stages.context import Context
from srlab.stages.plan import population_peak, training_peak
from srlab.stages.results import Record
from srlab.stages.train import train


def peak(config: Config) -> int:
    amplitude = config.section(ExactRegression).channel == "amplitude"
    return max(training_peak(config), population_peak(config, diagonalises=True, amplitude=amplitude))


def run(context: Context) -> list[Record]:
    config, settings = context.config, context.config.section(ExactRegression)
    saved = {"small": config.train.checkpoints, "large": sorted(settings.large_checkpoints)}
    configs = {
        "small": replace(config, model=settings.small_model),
        "large": replace(config, train=replace(config.train, steps=saved["large"][-1])),
    }
    trained = {
        model: train(context, configs[model], f"train {model}", needed=saved[model]) for model in saved
    }
    records, study = [training.record(model=model) for model, training in trained.items()], Study(context)
    gaps: dict[str, dict[int, float]] = {"small": {}, "large": {}}
    for model, training in trained.items():
        for step in progress(saved[model], f"gaps of the {model} model"):
            summary = study.gap(f"{model} step {step}", at_step(context, training, step))
            gaps[model][step] = max(summary.result.gap, 1e-300)
            records.append(summary.record("summary", model=model, step=step))
    # The large model goes first: its factorisation may still be in memory.
    for model, step in zip(("large", "small"), _nearest(gaps["large"], gaps["small"]), strict=True):
        risk = study.risk(
            f"matched noise, {model}", at_step(context, trained[model], step), settings.noise_batches
        )
        records.append(risk.record("risk", comparison="noise", model=model, step=step))
    frozen = at_step(context, trained["small"], settings.frozen_step)
    fitted = fit(context, frozen)
    records.append(fitted.record("fit", step=settings.frozen_step))
    for model, state in (("small", frozen), ("large", fitted_state(context, fitted))):
        risk = study.risk(f"matched state, {model}", state, settings.state_batches)
        records.append(risk.record("risk", comparison="state", model=model, step=settings.frozen_step))
    return records


def _nearest(one: dict[int, float], other: dict[int, float]) -> tuple[int, int]:
    """The pair of steps whose gaps have the ratio nearest to 1."""
    return min(product(one, other), key=lambda pair: abs(math.log(one[pair[0]] / other[pair[1]])))
