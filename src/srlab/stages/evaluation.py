"""The evaluation stage: a trained state's energy from fresh chains."""

from dataclasses import replace
from typing import Any

import numpy as np

from srlab.config.coercion import dump
from srlab.devices import to_host
from srlab.diagnostics.endpoint import endpoint_statistics
from srlab.diagnostics.population import state_vector
from srlab.errors import NumericalError
from srlab.sampling.batch import Stream, derive_seed, pool
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.statistics import energy
from srlab.stages.context import Context, Done, Record, log_once
from srlab.stages.setup import setup_for
from srlab.stages.training import Training
from srlab.timing import Stopwatch
from srlab.tracking.formats import fingerprint
from srlab.tracking.run import Run

_SUMMED_STATES = 2**16


def evaluate(context: Context, training: Training, name: str = "evaluate", stream: str = "evaluate") -> Done:
    """States evaluated on different `stream`s have independent errors."""
    config, settings = training.config, training.config.evaluation
    identity = {
        "train": training.run_id,
        "step": config.train.steps,
        "evaluation": dump(settings, defaults=False),
    }

    def compute(run: Run) -> dict[str, Any]:
        setup = setup_for(config)
        system, psi = setup.system, training.wavefunction(training.checkpoint(context))
        fields = system.training_fields(settings.n_fields)
        n_groups = 1 if fields is None else len(fields)
        per_group = max(2, -(-settings.n_samples // (settings.replicas * settings.length * n_groups)))
        layout = Layout(
            per_group * n_groups,
            settings.length,
            fields,
            settings.sweeps,
            settings.burn_in,
            config.sampling.global_flips,
        )
        chains = Chains(system, layout, derive_seed(config.seed, stream))
        psi = psi.tabulated(settings.n_samples * system.hilbert.size)
        replicas = [chains.draw(psi, Stream("replica", i), Stopwatch()) for i in range(settings.replicas)]
        if not all(np.isfinite(replica.local_energies).all() for replica in replicas):
            raise NumericalError("the trained state's local energies are not finite; lower the learning rate")
        result: dict[str, Any] = endpoint_statistics(replicas, system.hilbert.size)
        if fields is None and system.has_at_most(_SUMMED_STATES):
            vector = state_vector(psi, to_host(system.hilbert.all_states()))
            result["summed_energy"] = np.vdot(vector, system.sparse @ vector).real
        exact = setup.exact_energies(fields)
        if exact is not None and exact.mean():
            best = result.get("summed_energy", result["energy"])
            result |= {
                "exact_energy": exact.mean(),
                "relative_error": (best - exact.mean()) / abs(exact.mean()),
            }
        log_once(run, result)
        if fields is not None:
            by_field = [energy(pool([r.units(slice(i, i + 1)) for r in replicas])) for i in range(n_groups)]
            means, errors = [e.mean.real for e in by_field], [e.error for e in by_field]
            result["by_field"] = {"field": fields, "energy": means, "error": errors, "exact": exact}
        return result | {"n_sites": system.hilbert.size}

    return context.stage("evaluate", name, identity, compute)


def outcome(context: Context, training: Training, name: str, **labels: Any) -> list[Record]:
    """Records of a run that may have diverged, and of its evaluation if it did not."""
    if training.failure is None:
        try:
            endpoint = evaluate(
                context, training, f"evaluate {name}", fingerprint(training.identity["update"])
            )
            return [training.record("run", **labels), endpoint.record("endpoint", **labels)]
        except NumericalError as error:
            training = replace(training, failure=str(error))
    return [training.record("run", **labels)]
