"""Bringing the large model into the small one's state."""

from dataclasses import asdict

from srlab.compute.devices import to_host
from srlab.diagnostics.fidelity import fidelity_ceiling, fit_state
from srlab.diagnostics.population import infidelity, state_vector
from srlab.experiments.exact_regression.results import FIT, Fit, FitError
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.exact_regression.states import StoredState, load_state, save_state
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, log_once
from srlab.stages.launch.progress import progress
from srlab.stages.setup import setup_for
from srlab.stages.train import training_identity
from srlab.store.run import Run

_STATE = "state"
_ADVICE = (
    "Freeze the large model (exact_regression.frozen_model) or another step (exact_regression.frozen_step)"
)


def fit(context: Context, frozen: StoredState) -> Done[Fit]:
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
        save_state(context, run.id, _STATE, psi)
        result = Fit(fidelity, ceiling, next(bar))
        log_once(run, asdict(result))
        return result

    large = {key: training_identity(config)[key] for key in ("model", "precision")}
    goal = {"fidelity": settings.fidelity, "iterations": settings.fit_iterations}
    name = f"fit the large model to the small, seed {config.seed}"
    return context.stage(FIT, name, frozen.identity | large | goal, compute)


def fitted_state(context: Context, fitted: Done[Fit]) -> StoredState:
    def load() -> Wavefunction:
        return load_state(context, fitted.run_id, _STATE, setup_for(context.config).template())

    return StoredState({"fit": fitted.run_id}, load)
