import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from srlab.compute.memory import GIB
from srlab.config.schema import Config
from srlab.experiments.update_cost.settings import COST, Cost, Timed, Timing
from srlab.rules import MSSR, SR, BaggedSR, Rule
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Chains
from srlab.stages.context import Context, log_once
from srlab.stages.factories import training_shift
from srlab.stages.launch.progress import progress
from srlab.stages.plan import training_peak
from srlab.stages.results import Record
from srlab.stages.setup import setup_for
from srlab.stages.train import Training, train
from srlab.store.provenance import provenance
from srlab.store.run import Run
from srlab.training.engine import Engine, TrainingState


def peak(config: Config) -> int:
    return max(training_peak(config), training_peak(config, MSSR()))


def run(context: Context) -> list[Record]:
    training, seeds = train(context, context.config), context.config.section(Cost).seeds
    # One after another, never as jobs: a timing must have the machine to itself.
    return [training.record(), *(_time(context, training, seed) for seed in range(seeds))]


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
    config, cost, settings = context.config, context.config.section(Cost), context.config.diagnostics

    def compute(run: Run) -> Timed:
        rows = []
        for row in _timings(context, training, seed):
            log_once(run, {f"seconds/{row.method}": row.seconds}, row.repetition)
            rows.append(row)
        return Timed(rows)

    identity = {
        "train": training.run_id,
        "step": config.train.steps,
        "cost_seed": seed,
        "spectrum": settings.spectrum,
        "machine": provenance() | {"budget": context.budget},  # timings do not travel
        "warmups": cost.warmups,
        "repetitions": cost.repetitions,
        "quantiles": settings.quantile_grid,
    }
    return context.stage(COST, f"cost seed {seed}", identity, compute).record("cost", seed=seed)


def _timings(context: Context, training: Training, seed: int) -> Iterator[Timing]:
    config, cost, settings = context.config, context.config.section(Cost), context.config.diagnostics
    rules: dict[str, Rule] = {
        "sr": SR(shift=training_shift(config.update)),
        "bagged": BaggedSR(shift=training_shift(config.update), k=settings.k),
        "mssr": MSSR(quantiles=settings.quantile_grid, spectrum=settings.spectrum, min_shift=0.0),
    }
    setup, checkpoint = setup_for(config), training.checkpoint(context)
    psi, layout = training.wavefunction(checkpoint), setup.layout(config, checkpoint.step - 1)
    start, stream_seed = checkpoint.positions[str(MAIN)], derive_seed(config.seed, "cost", seed)
    chains = {method: Chains(setup.system, layout, stream_seed, start) for method in rules}
    for repetition in progress(range(-cost.warmups, cost.repetitions), f"cost seed {seed}"):
        for method in list(rules) if repetition % 2 else list(rules)[::-1]:  # so that none is always last
            # Step 1 has no check of the precision, which is no part of an update.
            state = TrainingState(1, psi, chains[method], rules[method].initial_state(psi.n_parameters))
            with _peak_memory() as memory:  # a rule returns host arrays, so the devices finish when it does
                taken = Engine(rules[method], context.budget).propose(state).report
            if repetition >= 0:
                prints, seconds = (
                    [batch.fingerprint for batch in taken.batches.values()],
                    sum(taken.seconds.values()),
                )
                yield Timing(
                    method, repetition, seconds, taken.seconds, max(memory) / GIB, prints, taken.n_solves
                )
