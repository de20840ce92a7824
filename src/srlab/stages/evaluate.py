"""The evaluation stage: a trained state's energy from fresh chains."""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from srlab.compute.devices import to_host
from srlab.config.physics import Target
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.diagnostics.endpoint import Estimate, check_agreement, endpoint_statistics, lanczos_step
from srlab.diagnostics.population import state_vector
from srlab.errors import NumericalError
from srlab.sampling.batch import MAIN, Batch, Stream, derive_seed, pool
from srlab.sampling.chains import Chains, Layout, Positions
from srlab.sampling.sampler import falling_back
from srlab.sampling.statistics import energy
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, log_once
from srlab.stages.factories import moves_of
from srlab.stages.results import EVALUATE, ByField, Endpoint, Label, Record
from srlab.stages.revisions import resolved
from srlab.stages.saved import SECTIONS
from srlab.stages.settling import exact_energies
from srlab.stages.setup import setup_for
from srlab.stages.train import Training
from srlab.store.formats import fingerprint
from srlab.store.run import WARNINGS, Run

_SUMMED_STATES = 2**16
_METRICS = {
    "energy": "sampled_energy",
    "energy_error": "sampled_energy_error",
    "energy_variance": "endpoint_variance",
    "relative_error": "endpoint_relative_error",
}
Fields = Float[np.ndarray, " fields"]


def evaluate(
    context: Context, training: Training, name: str = "", stream: str = "evaluate"
) -> Done[Endpoint]:
    """States evaluated on different `stream`s have independent errors."""
    config, settings = training.config, training.config.evaluation

    def compute(run: Run) -> Endpoint:
        setup = setup_for(config)
        system, fields = setup.system, setup.system.training_fields(settings.n_fields)
        last, layout = training.checkpoint(context), _layout(config, fields)
        psi, replicas = falling_back(partial(_replicas, config, layout, stream), training.wavefunction(last))
        found = endpoint_statistics(replicas, system.v_score)
        if fields is None and system.has_at_most(_SUMMED_STATES):
            vector = state_vector(psi, to_host(system.hilbert.all_states()))
            found["summed_energy"] = np.vdot(vector, system.sparse @ vector).real
        if (positions := last.positions.get(str(MAIN))) is not None:
            _compare_with_training(config, psi, layout, positions, found)
        exact = exact_energies(config, fields)
        if exact is not None and exact.mean():
            found["exact_energy"] = exact.mean()
            excess = found.get("summed_energy", found["energy"]) - exact.mean()
            found["relative_error"] = excess / abs(exact.mean())
        if settings.lanczos_samples:
            found["lanczos_energy"], found["lanczos_energy_error"] = _lanczos(config, psi, stream, found)
        by_field = None if fields is None else _by_field(replicas, fields, exact)
        about_system = {"n_sites": system.n_sites, "mean_energy": system.infinite_temperature_energy}
        endpoint = EVALUATE.read(found | about_system | {"by_field": by_field}, run.id)
        _show(run, training, endpoint, found)
        return endpoint

    reference = config.system.facts.reference_revision
    identity = {
        "train": training.run_id,
        "step": config.train.steps,
        "evaluation": essence(settings.of_energy),
    } | resolved(
        reference=reference > 1 and reference,
        level=_own_level(config),
        lanczos=bool(settings.lanczos_samples),
    )
    return context.stage(EVALUATE, f"{name or context.label}: endpoint", identity, compute)


def _own_level(config: Config) -> str | None:
    """The exact energy that it is compared with, unless that is the ground state's."""
    if config.target == Target() or config.system.facts.is_family:
        return None
    own, ground = exact_energies(config, None), setup_for(config).exact_energies(None)
    if own is None:
        return None if ground is None else "unknown"
    return None if ground is not None and np.allclose(own, ground, rtol=1e-9) else f"{own[0]:.6g}"


def _show(run: Run, training: Training, endpoint: Endpoint, found: dict[str, float]) -> None:
    """With the training's settings, to plot against. No name is a training metric's, which would be sorted along."""
    store = run.store
    settings = store.last_seen(training.run_id).params
    store.log(
        run.id, params={k: v for k, v in settings.items() if k.partition(".")[0] in ("seed", *SECTIONS)}
    )
    objection = endpoint.objection(store.last_seen(run.id).tags.get(WARNINGS, ""))
    log_once(
        run, {_METRICS.get(key, key): value for key, value in found.items()} | endpoint.ranked(objection)
    )


def _layout(config: Config, fields: Fields | None) -> Layout:
    settings, n_groups = config.evaluation, 1 if fields is None else len(fields)
    per_group = max(2, -(-settings.n_samples // (settings.replicas * settings.length * n_groups)))
    moves = moves_of(config.sampling)
    return Layout(per_group * n_groups, settings.length, fields, settings.sweeps, settings.burn_in, moves)


def _replicas(
    config: Config, layout: Layout, stream: str, psi: Wavefunction
) -> tuple[Wavefunction, list[Batch]]:
    system = setup_for(config).system
    psi = psi.tabulated(config.evaluation.n_samples * system.hilbert.size)
    chains = Chains(system, layout, derive_seed(config.seed, stream))
    replicas = [chains.draw(psi, Stream("replica", i)) for i in range(config.evaluation.replicas)]
    if not all(np.isfinite(replica.local_energies).all() for replica in replicas):
        raise NumericalError("the trained state's local energies are not finite; lower the learning rate")
    chains.check_precision(psi, replicas[0])
    return psi, replicas


def _compare_with_training(
    config: Config, psi: Wavefunction, layout: Layout, positions: Positions, found: dict[str, float]
) -> None:
    """In the replicas' layout, which is compiled already."""
    seed = derive_seed(config.seed, "continued")
    as_trained = replace(layout, burn_in=0, power=config.sampling.power)
    chains = Chains(setup_for(config).system, as_trained, seed, positions)
    continued = chains.draw(psi, MAIN)
    check_agreement(continued, found["energy"], found["energy_error"], "fresh chains")
    if "summed_energy" in found:
        check_agreement(continued, found["summed_energy"], 0.0, "a sum over all states")


def _lanczos(config: Config, psi: Wavefunction, stream: str, found: dict[str, float]) -> Estimate:
    """With a chain for each sample, and in double precision, as the third moment cancels many digits."""
    settings, system = config.evaluation, setup_for(config).system
    layout = Layout(settings.lanczos_samples, burn_in=settings.burn_in, moves=moves_of(config.sampling))
    batch = Chains(system, layout, derive_seed(config.seed, stream)).draw(psi, Stream("lanczos"))
    exact = psi.in_double().tabulated(batch.n_samples * system.hilbert.size**2)
    known = (
        Estimate(found["summed_energy"], 0.0)
        if "summed_energy" in found
        else Estimate(found["energy"], found["energy_error"])
    )
    return lanczos_step(exact, system, batch.flat_inputs, known, found["energy_variance"])


def _by_field(replicas: list[Batch], fields: Fields, exact: Fields | None) -> ByField:
    found = [energy(pool([r.units(slice(i, i + 1)) for r in replicas])) for i in range(len(fields))]
    means, errors = [e.mean.real for e in found], [e.error for e in found]
    return ByField(fields.tolist(), means, errors, None if exact is None else exact.tolist())


def try_evaluate(context: Context, training: Training, name: str, stream: str = "") -> Done[Endpoint] | str:
    """The endpoint of a run that may have diverged, or why it has none. Each rule has chains of its own."""
    try:
        stream = stream or fingerprint(training.identity["update"])
        return training.failure or evaluate(context, training, name, stream)
    except NumericalError as error:
        return str(error)


def outcome(context: Context, training: Training, name: str, **labels: Label) -> list[Record]:
    """Records of a run that may have diverged, and of its evaluation if it did not."""
    endpoint = try_evaluate(context, training, name)
    if isinstance(endpoint, str):
        return [training.record("run", **labels, failure=endpoint)]
    return [training.record("run", **labels), endpoint.record("endpoint", **labels)]
