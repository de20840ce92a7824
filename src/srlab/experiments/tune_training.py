"""An Optuna search over a rule's learning rate, shift and momentum, scored by an endpoint evaluation."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from srlab.config.coercion import dump
from srlab.config.schema import Config
from srlab.errors import RunError
from srlab.stages.context import Context, Done, Record, log_once
from srlab.stages.evaluation import outcome
from srlab.stages.training import train, training_identity
from srlab.tracking.run import WARNINGS, Run
from srlab.tracking.studies import Space, Trial, best, propose, should_prune

_LOOKS = (0.5, 0.75)  # fractions of the run at which a trial may be pruned; earlier ones favour haste


def run(context: Context) -> list[Record]:
    return [search(context, context.config, "search").record("search")]


def with_params(config: Config, params: dict[str, float]) -> Config:
    of_rule = {key: value for key, value in params.items() if key != "learning_rate"}
    schedule = replace(config.train, learning_rate=params["learning_rate"])
    return replace(config, train=schedule, update=replace(config.update, **of_rule))  # type: ignore[type-var]


def search(context: Context, config: Config, label: str) -> Done:
    settings = config.search
    keys = ["learning_rate", *(f.name for f in fields(config.update) if f.name in ("shift", "momentum"))]  # type: ignore[arg-type]
    space: Space = {
        key: (getattr(settings, key)[0], getattr(settings, key)[1], key != "momentum") for key in keys
    }
    # The config's own values are the first trial, so the search can only improve on them.
    own = {key: getattr(config.train if key == "learning_rate" else config.update, key) for key in keys}
    own = {key: float(np.clip(value, *space[key][:2])) for key, value in own.items()}

    def compute(run: Run) -> dict[str, Any]:
        name, trials = f"{label} ({run.id[:12]})", list[Trial]()
        inside = replace(context, parent=run.id)
        for first in range(0, settings.n_trials, settings.wave):
            proposed = propose(space, trials, min(settings.wave, settings.n_trials - first), config.seed)
            calls = [
                (config, name, space, trials, Trial(i, p if i else own))
                for i, p in enumerate(proposed, first)
            ]
            trials = trials + inside.map(_trial, calls, f"{label}, trials from {first}")
        winner = best(context.studies.trials(name))
        if winner is None:
            raise RunError(f"{label}: every trial diverged; lower the range search.learning_rate")
        for message in context.store.info(winner.run_id).tags.get(WARNINGS, "").splitlines():
            run.warn(message)
        log_once(
            run, {f"best/{key}": value for key, value in (winner.params | {"value": winner.value}).items()}
        )
        return {
            "study": name,
            "objective": settings.objective,
            "best": vars(winner),
            "trials": list(map(vars, trials)),
        }

    identity = training_identity(config) | {
        "steps": config.train.steps,
        "search": dump(settings, defaults=False),
        "evaluation": dump(config.evaluation, defaults=False),
    }
    return context.stage("search", label, identity, compute)


def _trial(
    context: Context, base: Config, study: str, space: Space, known: list[Trial], trial: Trial
) -> Trial:
    stored = [t for t in context.studies.trials(study) if t.index == trial.index]
    trial = stored[0] if stored else _play(context, with_params(base, trial.params), space, known, trial)
    context.studies.add(study, space, trial)
    context.store.log(trial.run_id, tags={"srlab.trial": trial.state})
    return trial


def _play(context: Context, config: Config, space: Space, known: list[Trial], trial: Trial) -> Trial:
    steps, name, curve = config.train.steps, f"trial {trial.index}", dict[int, float]()
    metric = "energy" if config.search.objective == "energy" else "energy_variance"
    for stop in sorted({max(1, int(look * steps)) for look in _LOOKS}):
        training = train(context, config, name, until=stop, may_diverge=True)
        if training.failure:
            return replace(trial, state="FAIL", curve=curve, run_id=training.run_id)
        history = context.store.history(training.run_id, metric)
        curve[stop] = float(np.mean([history[i] for i in range(stop - max(1, steps // 10), stop)]))
        if config.search.prune and should_prune(space, known, curve):
            return replace(trial, state="PRUNED", curve=curve, run_id=training.run_id)
    training = train(context, config, name, may_diverge=True)
    records = outcome(context, training, name)
    if len(records) == 1:
        return replace(trial, state="FAIL", curve=curve, run_id=training.run_id)
    endpoint = Run(context.store, records[1]["run_id"]).load() or {}
    value = endpoint.get(f"summed_{metric}", endpoint[metric])
    return replace(trial, value=value, curve=curve, run_id=training.run_id)
