"""Fitting the small model to a frozen large one by natural gradient, then each to the other in turn."""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from srlab.compute.devices import to_host
from srlab.diagnostics.fidelity import Fitted, NaturalFit, Vector
from srlab.diagnostics.population import infidelity, state_vector
from srlab.experiments.exact_regression.results import FIT_SMALL, POLISH, FitError, Polished, SmallFit, Turn
from srlab.experiments.exact_regression.settings import ExactRegression, model_configs
from srlab.experiments.exact_regression.states import StoredState, load_state, save_state
from srlab.sampling.batch import derive_seed
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, log_once
from srlab.stages.launch.progress import progress
from srlab.stages.setup import setup_for
from srlab.stages.train import training_identity
from srlab.store.run import Run


def fit_small(context: Context, frozen: StoredState) -> Done[SmallFit]:
    """From its initial parameters. It may stop short of the goal, which polishing then has to reach."""
    config, settings = model_configs(context.config)["small"], context.config.section(ExactRegression)

    def compute(run: Run) -> SmallFit:
        setup, fit = setup_for(config), _natural_fit(context, FIT_SMALL.name)
        target = state_vector(frozen.load(), fit.states)
        now = fit.score(setup.template().at(setup.initial_coordinates(config.seed)), target)
        fidelities = [now.fidelity]
        steps = _until(fit, now, target, settings.fidelity, settings.natural_steps)
        for now in progress(steps, "fit the small model", leave=False, total=settings.natural_steps):
            fidelities.append(now.fidelity)
        save_state(context, run.id, "small", now.psi)
        log_once(run, {"fidelity": now.fidelity, "steps": len(fidelities) - 1})
        return SmallFit(fidelities)

    small = {"model": training_identity(config)["model"]}
    goal = {"fidelity": settings.fidelity, "steps": settings.natural_steps}
    name = f"fit the small model to the large, seed {config.seed}"
    return context.stage(FIT_SMALL, name, frozen.identity | small | goal, compute)


def polish(context: Context, frozen: StoredState, fitted: Done[SmallFit]) -> Done[Polished]:
    settings = context.config.section(ExactRegression)

    def compute(run: Run) -> Polished:
        fit, goal = _natural_fit(context, POLISH.name), settings.fidelity
        large, small = frozen.load(), load_state(context, fitted.run_id, "small", _small(context))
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
            save_state(context, run.id, model, state.psi)
        kept = 1 - infidelity(original, pair["large"].vector)
        uniform = float(abs(pair["large"].vector.sum()) ** 2 / len(original))
        log_once(run, {"fidelity": fidelity, "frozen_fidelity": kept, "uniform_fidelity": uniform})
        return Polished(fidelity, kept, uniform, turns)

    identity = {"fit": fitted.run_id, "turns": settings.polish_turns, "steps": settings.polish_steps}
    return context.stage(POLISH, f"polish both models, seed {context.config.seed}", identity, compute)


def polished_state(
    context: Context, frozen: StoredState, polished: Done[Polished], model: str
) -> StoredState:
    def load() -> Wavefunction:
        like = _small(context) if model == "small" else frozen.load()  # which keeps its projection
        return load_state(context, polished.run_id, model, like)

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
