"""The observables stage: a trained state's expectation values, from chains of their own."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import netket as nk
import numpy as np

from srlab.compute.devices import to_host
from srlab.config.checks import widest_phase
from srlab.config.stages import Evaluation, Observable
from srlab.config.stored import essence
from srlab.diagnostics.measuring import sampled, summed
from srlab.diagnostics.population import state_vector
from srlab.errors import require
from srlab.physics.geometry import geometry_of
from srlab.physics.observables import ESTIMATORS, Estimator, of_operators, unmet
from srlab.physics.sectors import Vector
from srlab.physics.system import System, system_with
from srlab.sampling.batch import MAIN, Batch, derive_seed
from srlab.sampling.chains import Layout, Positions
from srlab.sampling.jumping_chains import JumpingChains
from srlab.sampling.moves import Moves
from srlab.sampling.sampler import falling_back
from srlab.sampling.statistics import check_acceptance
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, log_once
from srlab.stages.factories import moves_of
from srlab.stages.results import OBSERVE, Measured, Observed, Record
from srlab.stages.settling import spectrum_of
from srlab.stages.setup import QUICK_STATES, setup_for
from srlab.stages.train import Training
from srlab.store.formats import fingerprint
from srlab.store.operators import content_digest
from srlab.store.run import Run

KEY = "evaluation.observables"
_FEWEST_CHAINS = 64  # so that two standard errors are a 95% interval

Operators = dict[str, nk.operator.DiscreteOperator]  # by label


@dataclass(frozen=True)
class Request:
    """What is to be measured, each with what identifies it."""

    estimators: dict[str, Estimator]
    identity: dict[str, str]

    @classmethod
    def of(cls, given: Mapping[str, object], system: System, key: str) -> "Request":
        """`given` has None for a built-in one, and otherwise an operator, or a list or a dict of them."""
        estimators, identity = {}, {}
        for name, made in given.items():
            if made is None:
                estimators[name], identity[name] = ESTIMATORS[name], "built in"
                require(not (need := unmet(estimators[name], system)), key, f"{name} needs {need}")
            else:
                operators = _operators(made, system, f"{key}.{name}")
                estimators[name] = Estimator(of_operators(operators))
                identity[name] = fingerprint(
                    [(label, content_digest(each)) for label, each in operators.items()]
                )
        return cls(estimators, identity)

    @classmethod
    def by_config(cls, observables: Sequence[Observable], system: System) -> "Request":
        given = {}
        for each in observables:
            given[each.name] = each.source and each.source.call(f"{KEY}.{each.name}", system.hilbert)
            require(
                not each.source or given[each.name] is not None,
                f"{KEY}.{each.name}",
                "its factory returned None",
            )
        return cls.of(given, system, KEY)


def _operators(made: object, system: System, key: str) -> Operators:
    by_label = dict(enumerate(made)) if isinstance(made, list | tuple) else made
    by_label = by_label if isinstance(by_label, Mapping) else {"": made}
    require(by_label, key, "holds no operator")
    operators = {str(label): system_with(each, key).hamiltonian for label, each in by_label.items()}
    for operator in operators.values():
        fits = operator.hilbert.shape == system.hilbert.shape and type(operator.hilbert) is type(
            system.hilbert
        )
        require(fits, key, f"acts on {operator.hilbert}, and the state lives in {system.hilbert}")
    return operators


def observed(context: Context, training: Training) -> list[Record]:
    """Those that its config lists, if any."""
    settings = training.config.evaluation
    return (
        [observe(context, training, settings, context.label).record("observe")]
        if settings.observables
        else []
    )


def observe(context: Context, training: Training, settings: Evaluation, name: str) -> Done[Observed]:
    config, system = training.config, setup_for(training.config).system
    request, settings = Request.by_config(settings.observables, system), settings.of_observables

    def compute(run: Run) -> Observed:
        last, exact = training.checkpoint(context), None
        psi = training.wavefunction(last)
        if system.has_at_most(QUICK_STATES):
            vector = state_vector(psi, to_host(system.hilbert.all_states()))
            exact = spectrum_of(config.system, widest_phase(config), config.target).nearest(
                config.target.level, vector
            )
        chains = chains_for(
            system, settings, moves_of(config.sampling), config.seed, last.positions.get(str(MAIN))
        )
        return measure(run, psi, chains, request, exact)

    identity = {
        "train": training.run_id,
        "step": config.train.steps,
        "evaluation": essence(settings),
        "observables": json.dumps(request.identity),
    }
    what = next(iter(request.identity)).replace("_", " ") if len(request.identity) == 1 else "observables"
    return context.stage(OBSERVE, f"{name}: {what}", identity, compute)


def chains_for(
    system: System, settings: Evaluation, moves: Moves, seed: int, start: Positions | None
) -> JumpingChains:
    """They go on from training's: from random configurations, the domains of an ordered state take long to heal."""
    # An entropy takes pairs.
    n_chains = max(_FEWEST_CHAINS, 2 * -(-settings.n_samples // (2 * settings.length)))
    layout = Layout(n_chains, settings.length, None, settings.sweeps, settings.burn_in, moves)
    if start is not None:  # neighbours, which an entropy pairs, start apart
        start = start[np.arange(n_chains) % len(start)]
    return JumpingChains(system, layout, derive_seed(seed, "observe"), start)


def measure(
    run: Run, psi: Wavefunction, chains: JumpingChains, request: Request, exact: Vector | None = None
) -> Observed:
    system, geometry = chains.system, geometry_of(chains.system)

    def attempt(psi: Wavefunction) -> dict[tuple[str, str], tuple[float, float]]:
        chains.rewind(({}, {}, None))
        psi = psi.tabulated(chains.n_samples * system.hilbert.size)
        samples = chains.sample(psi, MAIN)
        check_acceptance(samples.acceptance)
        if psi.mixed:
            last = samples.inputs[:32, -1:]
            chains.check_precision(psi, Batch(last, chains.local_energies(psi, last[:, 0])[:, None]))
        return sampled(psi, system, samples.inputs, request.estimators)

    found = falling_back(attempt, psi)
    known = {} if exact is None else summed(exact, system, request.estimators)
    values = [Measured(*key, value, error, known.get(key)) for key, (value, error) in found.items()]
    log_once(run, {each.metric: each.value for each in values})
    return Observed(values, chains.n_samples, geometry.basis.tolist() if geometry else None)
