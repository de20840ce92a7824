import math
from dataclasses import replace
from itertools import product

from srlab.config.schema import Config
from srlab.experiments.exact_regression.matching import fit, fitted_state
from srlab.experiments.exact_regression.polishing import fit_small, polish, polished_state
from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.settings import ExactRegression, model_configs
from srlab.experiments.exact_regression.states import StoredState, at_step
from srlab.launch.progress import progress
from srlab.stages.context import Context
from srlab.stages.plan import population_peak, training_peak
from srlab.stages.results import Record
from srlab.stages.train import Training, train

Matched = tuple[list[Record], dict[str, StoredState]]  # the fits, and each model's state


def peak(config: Config) -> int:
    amplitude = config.section(ExactRegression).channel == "amplitude"
    return max(training_peak(config), population_peak(config, diagonalises=True, amplitude=amplitude))


def run(context: Context) -> list[Record]:
    config, settings = context.config, context.config.section(ExactRegression)
    summarised = {"small": config.train.checkpoints, "large": sorted(settings.large_checkpoints)}
    saved = summarised | {settings.frozen_model: [*summarised[settings.frozen_model], settings.frozen_step]}
    configs = model_configs(config)
    configs["large"] = replace(config, train=replace(config.train, steps=max(saved["large"])))
    trained = {
        model: train(context, configs[model], f"train {model}", needed=saved[model]) for model in saved
    }
    records, study = [training.record(model=model) for model, training in trained.items()], Study(context)
    frozen = at_step(context, trained[settings.frozen_model], settings.frozen_step)
    records += _matched_noise(study, trained, summarised)
    fits, states = (_fit_large if settings.frozen_model == "small" else _fit_both)(context, frozen)
    records += fits
    for model, state in states.items():
        risk = study.risk(f"matched state, {model}", state, settings.state_batches)
        records.append(risk.record("risk", comparison="state", model=model, step=settings.frozen_step))
    return records


def _matched_noise(study: Study, trained: dict[str, Training], steps: dict[str, list[int]]) -> list[Record]:
    context, records = study.context, []
    gaps: dict[str, dict[int, float]] = {"small": {}, "large": {}}
    for model, training in trained.items():
        for step in progress(steps[model], f"gaps of the {model} model"):
            summary = study.gap(f"{model} step {step}", at_step(context, training, step))
            gaps[model][step] = max(summary.result.gap, 1e-300)
            records.append(summary.record("summary", model=model, step=step))
    # The large model goes first: its factorisation may still be in memory.
    for model, step in zip(("large", "small"), _nearest(gaps["large"], gaps["small"]), strict=True):
        state = at_step(context, trained[model], step)
        risk = study.risk(f"matched noise, {model}", state, study.settings.noise_batches)
        records.append(risk.record("risk", comparison="noise", model=model, step=step))
    return records


def _fit_large(context: Context, frozen: StoredState) -> Matched:
    fitted, step = fit(context, frozen), context.config.section(ExactRegression).frozen_step
    return [fitted.record("fit", step=step)], {"small": frozen, "large": fitted_state(context, fitted)}


def _fit_both(context: Context, frozen: StoredState) -> Matched:
    fitted = fit_small(context, frozen)
    polished = polish(context, frozen, fitted)
    states = {model: polished_state(context, frozen, polished, model) for model in ("small", "large")}
    return [fitted.record("fit_small"), polished.record("polish")], states


def _nearest(one: dict[int, float], other: dict[int, float]) -> tuple[int, int]:
    """The pair of steps whose gaps have the ratio nearest to 1."""
    return min(product(one, other), key=lambda pair: abs(math.log(one[pair[0]] / other[pair[1]])))
