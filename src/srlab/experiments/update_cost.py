"""The cost of one update of SR, bagged SR and MS-SR, on paired draws at a fixed checkpoint."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from srlab.launch.progress import progress
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Chains
from srlab.stages.context import Context, Record, log_once
from srlab.stages.setup import setup_for
from srlab.stages.training import Training, train
from srlab.stepping import take_step
from srlab.tracking.provenance import provenance
from srlab.tracking.run import Run
from srlab.updates import MSSR, SR, BaggedSR, Rule


def run(context: Context) -> list[Record]:
    training = train(context, context.config)
    # One after another, never as jobs: a timing must have the machine to itself.
    return [training.record(), *(_time(context, training, seed) for seed in range(context.config.cost.seeds))]


@contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """The process's resident bytes, sampled every 20 ms."""
    process, stop = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not stop.wait(0.02):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield seen
    finally:
        stop.set()


def _time(context: Context, training: Training, seed: int) -> Record:
    config, cost, settings = context.config, context.config.cost, context.config.diagnostics
    rules: dict[str, Rule] = {
        "sr": SR(shift=config.training_shift),
        "bagged": BaggedSR(shift=config.training_shift, k=settings.k),
        "mssr": MSSR(quantiles=settings.quantile_grid, spectrum=settings.spectrum),
    }

    def compute(run: Run) -> dict[str, Any]:
        setup, checkpoint, rows = setup_for(config), training.checkpoint(context), []
        psi, layout = training.wavefunction(checkpoint), setup.layout(config, checkpoint.step - 1)
        start, stream_seed = checkpoint.positions[str(MAIN)], derive_seed(config.seed, "cost", seed)
        chains = {method: Chains(setup.system, layout, stream_seed, start) for method in rules}
        for repetition in progress(range(-cost.warmups, cost.repetitions), f"cost seed {seed}"):
            order = list(rules) if repetition % 2 else list(rules)[::-1]  # so that none is always last
            for method in order:
                rule = rules[method]
                # A rule returns host arrays, so the devices have finished when it does.
                with _peak_memory() as memory:
                    state = rule.initial_state(psi.n_parameters)
                    step = take_step(rule, state, psi, chains[method], budget=context.budget)
                if repetition >= 0:
                    phases = step.seconds
                    fingerprints = [batch.fingerprint for batch in step.batches.values()]
                    measured = {
                        "seconds": sum(phases.values()),
                        "phases": phases,
                        "peak_gib": max(memory) / 2**30,
                    }
                    work = {"fingerprints": fingerprints, "solves": step.n_solves}
                    rows.append({"method": method, "repetition": repetition} | measured | work)
                    log_once(run, {f"seconds/{method}": measured["seconds"]}, repetition)
        return {"rows": rows}

    protocol = {"warmups": cost.warmups, "repetitions": cost.repetitions, "quantiles": settings.quantile_grid}
    identity = {
        "train": training.run_id,
        "step": config.train.steps,
        "cost_seed": seed,
        "spectrum": settings.spectrum,
    }
    identity["machine"] = provenance() | {"budget": context.budget}  # timings do not travel
    return context.stage("cost", f"cost seed {seed}", identity | protocol, compute).record("cost", seed=seed)
