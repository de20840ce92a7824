"""The search stage: Optuna over training settings, each trial scored by an endpoint evaluation."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from srlab.config.keys import ABSENT, value_at, with_values
from srlab.config.schema import Config
from srlab.config.stages import Dimension, Span
from srlab.config.stored import essence
from srlab.config.trials import at_point, followers, has_key, key_of, variants
from srlab.errors import RunError, SettingError
from srlab.stages.context import Context, Done, log_once
from srlab.stages.evaluate import try_evaluate
from srlab.stages.factories import rule_of, setting_of
from srlab.stages.plan import training_peak
from srlab.stages.results import EVALUATE, SEARCH, TRAIN, Endpoint, Searched, TrainingTrial
from srlab.stages.revisions import resolved
from srlab.stages.settling import settled
from srlab.stages.studies import open_study
from srlab.stages.suitability import check_suitable
from srlab.stages.train import train, training_identity
from srlab.store.run import WARNINGS, Run
from srlab.store.studies import Choices, Range, Space, Trial, best, propose, should_prune

_LOOKS = (0.5, 0.75)  # fractions of the run at which a trial may be pruned; earlier ones favour haste


def with_params(config: Config, params: Mapping[str, object]) -> Config:
    return at_point(config, {key_of(config, name): value for name, value in params.items()})


def search(context: Context, config: Config, label: str) -> Done[Searched]:
    settings, space, others = config.search, _space(config), variants(config)

    def compute(run: Run) -> Searched:
        objective = "endpoint energy" if settings.objective == "energy" else "variance of the local energy"
        about = f"A search over {', '.join(space)}, for the lowest {objective}. Each trial is a training run."
        study, trials = (
            _Study(open_study(context, run, label, objective, about), run.id, label, config, space),
            list[Trial](),
        )
        for first in range(0, settings.n_trials, settings.wave):
            proposed = propose(space, trials, min(settings.wave, settings.n_trials - first), config.seed)
            if first == 0:  # so the search can only improve on the config's own values
                proposed[0] |= _own_values(config, space)
            calls = [(study, trials, Trial(index, params)) for index, params in enumerate(proposed, first)]
            trials = trials + replace(context, parent=run.id).map(
                _trial, calls, f"{label}, trials from {first}"
            )
        winner = best(context.studies.trials(study.name))
        if winner is None:
            raise RunError(f"{label}: every trial diverged or was refused; lower the learning rate's range")
        for message in context.store.info(winner.run_id).tags.get(WARNINGS, "").splitlines():
            run.warn(message)
        numbers = {key: value for key, value in winner.params.items() if isinstance(value, int | float)}
        log_once(run, {f"best/{key}": value for key, value in (numbers | {"value": winner.value}).items()})
        stored = [TrainingTrial(**vars(trial)) for trial in (winner, *trials)]
        return Searched(study.name, settings.objective, stored[0], stored[1:])

    identity = training_identity(settled(config, context.store)) | {
        "steps": config.train.steps,
        "search": essence(settings),
        "evaluation": essence(config.evaluation),
    }
    if others:
        identity["variants"] = [training_identity(settled(other, context.store)) for other in others]
    if links := followers(config):
        identity["trials"] = resolved(links=links)
    rules = [rule_of(each.update) for each in (config, *others)]
    return context.stage(SEARCH, label, identity, compute, rules=rules, inner=[TRAIN, EVALUATE])


def _space(config: Config) -> dict[str, Range | Choices]:
    dimensions = config.search.dimensions()
    space: dict[str, Range | Choices] = {
        name: Range(*span)
        for name, span in config.search.named_ranges().items()
        if key_of(config, name) not in dimensions
        and (name == "learning_rate" or setting_of(config.update, name) is not None)
    }
    return space | {key: _distribution(config, key, dimension) for key, dimension in dimensions.items()}


def _distribution(config: Config, key: str, dimension: Dimension) -> Range | Choices:
    if not isinstance(dimension, Span):
        return Choices(tuple(dimension))
    value = _own_value(config, key)
    if value is None:  # the key has the type that it takes in a trial
        value = _own_value(next(variant for variant in variants(config) if has_key(variant, key)), key)
    whole_ends = all(float(end).is_integer() for end in dimension[:2])
    return Range(*dimension, integer=whole_ends and np.asarray(value).dtype.kind == "i")


def _own_value(config: Config, key: str) -> object:
    """None if the config leaves it open. A factory's rule may have a default of its own."""
    if (value := value_at(config, key)) is not ABSENT:
        return value
    name = key.removeprefix("update.args.")
    return setting_of(config.update, name) if name != key else None


def _own_values(config: Config, space: Mapping[str, Range | Choices]) -> dict[str, object]:
    """As far as the space holds them."""
    own: dict[str, object] = {}
    for name, distribution in space.items():
        key = key_of(config, name)
        value = _own_value(config, key)
        if isinstance(distribution, Choices):
            same = [
                choice for choice in distribution.values if choice == value or _keeps(config, key, choice)
            ]
            own |= {name: same[0]} if same else {}
        elif value is not None and np.asarray(value).size == 1:
            clipped = np.clip(np.ravel(np.asarray(value))[0], distribution.low, distribution.high)
            own[name] = int(clipped) if distribution.integer else float(clipped)
    return own


def _keeps(config: Config, key: str, choice: object) -> bool:
    with suppress(SettingError):
        return with_values(config, {key: choice}, check=False) == config
    return False


@dataclass(frozen=True)
class _Study:
    name: str
    run_id: str
    label: str
    config: Config
    space: Space


def _trial(context: Context, study: _Study, known: list[Trial], trial: Trial) -> Trial:
    stored = [t for t in context.studies.trials(study.name) if t.index == trial.index]
    trial = stored[0] if stored else _play(context, study, known, trial)
    context.studies.add(study.name, study.space, trial)
    if trial.run_id:
        context.store.log(trial.run_id, tags={"srlab.trial": trial.state})
    return trial


def _play(context: Context, study: _Study, known: list[Trial], trial: Trial) -> Trial:
    name, curve = f"trial {trial.index}, {study.label}", dict[int, float]()
    try:
        config = with_params(study.config, trial.params)
        training_peak(config)
        check_suitable(settled(config, context.store))
    except SettingError as error:
        Run(context.store, study.run_id).warn(f"Trial {trial.index} was refused: {error}.")
        return replace(trial, state="FAIL")
    steps, by_energy = config.train.steps, config.search.objective == "energy"
    for stop in sorted({max(1, int(look * steps)) for look in _LOOKS}):
        training = train(context, config, name, until=stop, may_diverge=True)
        trial = replace(trial, curve=curve, run_id=training.run_id)
        if training.failure:
            return replace(trial, state="FAIL")
        history = context.store.history(training.run_id, "energy" if by_energy else "energy_variance")
        curve[stop] = float(np.mean([history[i] for i in range(stop - max(1, steps // 10), stop)]))
        if config.search.prune and should_prune(study.space, known, curve):
            return replace(trial, state="PRUNED")
    values = []
    for seed in range(config.seed, config.seed + config.search.n_seeds):
        label = name if seed == config.seed else f"seed {seed}, {name}"
        training = train(context, replace(config, seed=seed), label, may_diverge=True)
        endpoint = try_evaluate(context, training, label)
        if isinstance(endpoint, str) or not _is_sound(context, endpoint):
            return replace(trial, state="FAIL")
        values.append(endpoint.result.best_energy if by_energy else endpoint.result.energy_variance)
    return replace(trial, value=float(np.mean(values)))


def _is_sound(context: Context, endpoint: Done[Endpoint]) -> bool:
    """Chains that are trapped can report any energy, and would win."""
    warnings = context.store.info(endpoint.run_id).tags.get(WARNINGS, "")
    return endpoint.result.summed_energy is not None or not endpoint.result.objection(warnings)
