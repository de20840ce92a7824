"""Matched state: one model is frozen, and the other is fitted to it."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from itertools import cycle, islice

import numpy as np

from srlab.compute.devices import to_host
from srlab.diagnostics.fidelity import Fitted, NaturalFit, Vector, fidelity_ceiling, fit_state
from srlab.diagnostics.population import infidelity, state_vector
from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.results import (
    FIT,
    FIT_SMALL,
    POLISH,
    Fit,
    FitError,
    Polished,
    SmallFit,
    Turn,
)
from srlab.experiments.exact_regression.settings import ExactRegression, model_configs
from srlab.experiments.exact_regression.trajectory import StoredState, Trajectory
from srlab.sampling.batch import derive_seed
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, log_once
from srlab.stages.launch.progress import progress
from srlab.stages.results import Record
from srlab.stages.setup import setup_for
from srlab.stages.train import training_identity
from srlab.store.formats import decode_arrays, encode_arrays
from srlab.store.run import Run

_ADVICE = (
    "Freeze the large model (exact_regression.frozen_model) or another step (exact_regression.frozen_step)"
)


def matched_state(study: Study, small: Trajectory, large: Trajectory) -> Iterator[Record]:
    context, step = study.context, study.settings.frozen_step
    if study.settings.frozen_model == "small":
        frozen = small.at(step)
        fitted = _fit_large(context, frozen)
        yield fitted.record("fit", step=step)
        like = setup_for(context.config).template()
        load = partial(_load, context, fitted.run_id, "state", like)
        states = [frozen, StoredState({"fit": fitted.run_id}, load)]
    else:
        frozen = large.at(step)
        begun = _fit_small(context, frozen)
        yield begun.record("fit_small")
        polished = _polish(context, frozen, begun)
        yield polished.record("polish")
        states = [_polished_state(context, frozen, polished, model) for model in ("small", "large")]
    for path, state in zip((small, large), states, strict=True):
        risk = study.risk(f"matched state, {path.name}", state, study.settings.state_batches)
        yield risk.record("risk", comparison="state", model=path.model, step=step)


def _fit_large(context: Context, frozen: StoredState) -> Done[Fit]:
    config, settings = context.config, context.config.section(ExactRegression)

    def compute(run: Run) -> Fit:
        setup, goal = setup_for(config), settings.fidelity
        states = to_host(setup.system.hilbert.all_states())
        target = state_vector(frozen.load(), states)
        psi = setup.template().at(setup.initial_coordinates(config.seed))
        ceiling = fidelity_ceiling(psi, states, target)
        if ceiling < goal:
            cause = f"the large model's symmetry caps its fidelity at {ceiling:.4f}, under {goal}"
            raise FitError(f"{cause}. {_ADVICE}")
        bar = progress(range(settings.fit_iterations + 1), "fit the state", leave=False)
        psi = fit_state(psi, states, target, goal, settings.fit_iterations, lambda: next(bar))
        fidelity = 1 - infidelity(target, state_vector(psi, states))
        if not fidelity >= goal:
            cause = f"the fit stopped at a fidelity of {fidelity:.4f}, under {goal}"
            raise FitError(f"{cause}. {_ADVICE}, or raise exact_regression.fit_iterations")
        _save(run, "state", psi)
        result = Fit(fidelity, ceiling, next(bar))
        log_once(run, asdict(result))
        return result

    large = {key: training_identity(config)[key] for key in ("model", "precision")}
    goal = {"fidelity": settings.fidelity, "iterations": settings.fit_iterations}
    name = f"fit the large model to the small, seed {config.seed}"
    return context.stage(FIT, name, frozen.identity | large | goal, compute)


def _fit_small(context: Context, frozen: StoredState) -> Done[SmallFit]:
    """By natural gradient from its initial parameters. It may stop short of the goal, which polishing then has to reach."""
    config, settings = model_configs(context.config)["small"], context.config.section(ExactRegression)

    def compute(run: Run) -> SmallFit:
        setup, fit = setup_for(config), _natural_fit(context, FIT_SMALL.name)
        target = state_vector(frozen.load(), fit.states)
        now = fit.score(setup.template().at(setup.initial_coordinates(config.seed)), target)
        fidelities = [now.fidelity]
        steps = _until(fit, now, target, settings.fidelity, settings.natural_steps)
        for now in progress(steps, "fit the small model", leave=False, total=settings.natural_steps):
            fidelities.append(now.fidelity)
        _save(run, "small", now.psi)
        log_once(run, {"fidelity": now.fidelity, "steps": len(fidelities) - 1})
        return SmallFit(fidelities)

    small = {"model": training_identity(config)["model"]}
    goal = {"fidelity": settings.fidelity, "steps": settings.natural_steps}
    name = f"fit the small model to the large, seed {config.seed}"
    return context.stage(FIT_SMALL, name, frozen.identity | small | goal, compute)


def _polish(context: Context, frozen: StoredState, fitted: Done[SmallFit]) -> Done[Polished]:
    """Fits each model to the other in turn."""
    settings = context.config.section(ExactRegression)

    def compute(run: Run) -> Polished:
        fit, goal = _natural_fit(context, POLISH.name), settings.fidelity
        large, small = frozen.load(), _load(context, fitted.run_id, "small", _small(context))
        original = state_vector(large, fit.states)
        pair = {"large": fit.score(large, original), "small": fit.score(small, original)}
        fidelity, turns = pair["small"].fidelity, []
        order = islice(cycle([("large", "small"), ("small", "large")]), settings.polish_turns)
        for model, other in progress(order, "polish both", leave=False, total=settings.polish_turns):
            if fidelity >= goal:
                break
            target = pair[other].vector
            reached = [pair[model]._replace(fidelity=fidelity)]
            reached += _until(fit, reached[0], target, goal, settings.polish_steps)
            pair[model], fidelity = reached[-1], reached[-1].fidelity
            turns.append(Turn(model, [state.fidelity for state in reached[1:]]))
        if not fidelity >= goal:
            raise FitError(
                f"polishing stopped at a fidelity of {fidelity:.4f}, under {goal}. "
                "Raise exact_regression.polish_turns, or lower exact_regression.fidelity"
            )
        for model, state in pair.items():
            _save(run, model, state.psi)
        kept = 1 - infidelity(original, pair["large"].vector)
        uniform = float(abs(pair["large"].vector.sum()) ** 2 / len(original))
        log_once(run, {"fidelity": fidelity, "frozen_fidelity": kept, "uniform_fidelity": uniform})
        return Polished(fidelity, kept, uniform, turns)

    identity = {"fit": fitted.run_id, "turns": settings.polish_turns, "steps": settings.polish_steps}
    return context.stage(POLISH, f"polish both models, seed {context.config.seed}", identity, compute)


def _polished_state(
    context: Context, frozen: StoredState, polished: Done[Polished], model: str
) -> StoredState:
    def load() -> Wavefunction:
        like = _small(context) if model == "small" else frozen.load()  # which keeps its projection
        return _load(context, polished.run_id, model, like)

    return StoredState({"polish": polished.run_id, "model": model}, load)


def _small(context: Context) -> Wavefunction:
    return setup_for(model_configs(context.config)["small"]).template()


def _natural_fit(context: Context, stream: str) -> NaturalFit:
    config = context.config
    states = to_host(setup_for(config).system.hilbert.all_states())
    rng = np.random.default_rng(derive_seed(config.seed, stream))
    return NaturalFit(states, config.sampling.n_samples, context.budget, rng)


def _until(fit: NaturalFit, now: Fitted, target: Vector, goal: float, steps: int) -> Iterator[Fitted]:
    for _ in range(steps):
        if now.fidelity >= goal:
            return
        now = fit.step(now, target)
        yield now


def _save(run: Run, name: str, psi: Wavefunction) -> None:
    run.store.write(run.id, f"{name}.npz", encode_arrays({}, {"coordinates": psi.coordinates}))


def _load(context: Context, run_id: str, name: str, like: Wavefunction) -> Wavefunction:
    data = context.store.read(run_id, f"{name}.npz") or b""
    return like.at(decode_arrays(data, f"the fitted state of run {run_id}")[1]["coordinates"])
