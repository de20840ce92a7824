"""One whole update by srlab or by a peer. Each `make_*` returns a function that performs it."""

import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import netket as nk
import numpy as np
import optax

import srlab
from benchmarks.workloads import SHIFT
from srlab.compute.timing import Stopwatch
from srlab.config.schema import Config
from srlab.diagnostics.resampling import Resampler, sweep_updates
from srlab.regression.centring import channels
from srlab.regression.ridge import Regression, Resources
from srlab.regression.rows import Rows
from srlab.rules.shifts import PAPER_GRID
from srlab.sampling.batch import VALIDATION, Batch
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.local_energy import local_energies
from srlab.sampling.moves import metropolis
from srlab.sampling.wavefunction import flatten
from srlab.stages import train as training
from srlab.stages.context import Context, budget_of
from srlab.stages.setup import setup_for
from srlab.stages.train_loop import TrainingLoop
from srlab.store.location import Location
from srlab.store.store import Store
from srlab.training.engine import Engine, TrainingState

Work = Callable[[], dict[str, Any]]
_STILL = optax.sgd(0.0)


def make_runner(config: Config) -> Work:
    setup = setup_for(config)
    psi, chains = setup.template(), Chains(setup.system, setup.layout(config, 0, burn_in=0), 0)
    rate, engine, indices = (
        config.train.learning_rate,
        Engine(config.update, budget_of(config)),
        itertools.count(),
    )

    def work() -> dict[str, Any]:
        state = TrainingState(next(indices), psi, chains, config.update.initial_state(psi.n_parameters))
        report = engine.propose(state, lambda direction: -rate * direction).report
        batch = report.batch
        rows = Rows(psi, batch.flat_inputs, batch.n_groups, None, merges=engine.backend.mesh is None)
        return {"phases": report.seconds, "rows": len(rows)}

    return work


def make_sweep(config: Config) -> Work:
    """One batch solved at eight shifts, and scored on fresh held-out samples."""
    setup = setup_for(config)
    psi, layout = setup.template(), setup.layout(config, 0, burn_in=0)
    n = config.diagnostics.n_validation
    fields = setup.system.held_out_fields(n // 2, layout.fields)
    chains, held_out = (
        Chains(setup.system, layout, 0),
        Chains(setup.system, Layout(n, 1, fields), 0),
    )

    def work() -> dict[str, Any]:
        resampler = Resampler(psi, chains, held_out.draw(psi, VALIDATION, Stopwatch()), budget_of(config))
        resampler.evaluate(lambda step: sweep_updates(step, PAPER_GRID, 1), range(1))
        return {}

    return work


def make_tracked(config: Config) -> Work:
    """Tracking is synchronous, so the same run without it is its initialisation and its steps.

    That is far steadier than comparing two runs. Creating the run and saving checkpoints count as tracking.
    """
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return call

    training._first, TrainingLoop.step = timed(training._first), timed(TrainingLoop.step)

    def work() -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            location = Location(Path(folder))
            context = Context(config, location, Store(location).create("benchmark", {}))
            context.store.info(context.parent)  # opening the store is part of starting up
            spent.clear()
            start = time.perf_counter()
            training.train(context, config)
            return {"on": time.perf_counter() - start, "off": sum(spent)}

    make_runner(config)()
    return work


def _state(config: Config, chunk: int | None) -> Any:
    setup, n = setup_for(config), config.sampling.n_samples
    sampler = metropolis(setup.system, n).replace(chunk_size=chunk)
    options = {"n_samples": n, "n_discard_per_chain": 0, "chunk_size": chunk, "seed": 0}
    if not setup.system.is_family:
        return nk.vqs.MCState(sampler, setup.model, variables=setup.template().variables, **options)
    import netket_foundation as nkf

    space, fields = nkf.ParameterSpace(1, *setup.system.field_range), setup.layout(config, 0).fields
    state = nkf.FoundationalQuantumState(sampler, setup.model, space, n_replicas=len(fields), **options)
    state.variables, state.parameter_array = setup.template().variables, fields[:, None]
    return state


def _stepping(driver: Any) -> Work:
    def work() -> dict[str, Any]:
        log = nk.logging.RuntimeLog()
        driver.run(1, log, show_progress=False)
        jax.block_until_ready(driver.state.parameters)
        own = log.data.get("sr", {})
        return {
            "phases": {
                k.removeprefix("seconds_"): float(v.values[0]) for k, v in own.items() if "seconds" in k
            }
        }

    return work


def make_driver(config: Config, chunk: int | None) -> Work:
    hamiltonian, precision = setup_for(config).system.hamiltonian, config.compute.precision
    return _stepping(
        srlab.VMC(hamiltonian, _STILL, variational_state=_state(config, chunk), precision=precision)
    )


def peer_driver(config: Config, chunk: int | None = None, on_the_fly: bool | None = None) -> Any:
    """Without arguments, the peer at its defaults."""
    system, state = setup_for(config).system, _state(config, chunk)
    options = {} if on_the_fly is None else {"use_ntk": True, "on_the_fly": on_the_fly}
    if not system.is_family:
        return nk.driver.VMC_SR(
            system.hamiltonian, _STILL, variational_state=state, diag_shift=SHIFT, **options
        )
    import netket_foundation as nkf

    def at(field: jax.Array) -> Any:
        return nk.operator.IsingJax(system.hilbert, system.hamiltonian.edges, h=field[0], J=-1.0)

    family = nkf.operator.ParametrizedOperator(system.hilbert, state.parameter_space, at)
    driver = nkf.VMC_SR(family, _STILL, variational_state=state, diag_shift=SHIFT, **options)
    if options:  # its convergence monitor loops over the fields in Python, and is no part of an update
        driver._mcmc_convergence_diagnostics_ema_window = 0
    return driver


def make_peer(config: Config, **settings: Any) -> tuple[Work, Work]:
    """The update, and a comparison of the last one with srlab's on the same samples."""
    driver, setup = peer_driver(config, **settings), setup_for(config)

    def compare() -> dict[str, Any]:
        driver.reset_step()
        theirs, system, found = np.asarray(flatten(driver.compute_loss_and_update()[1])), setup.system, {}
        inputs = np.asarray(driver.state.samples)
        for precision in ("double", "mixed"):
            psi = setup.template().replace(mixed=precision == "mixed")
            energies = local_energies(psi, inputs[:, 0], system.hamiltonian, system.field_term)
            batch = Batch(inputs, energies[:, None], len(inputs) // 2 if system.is_family else 1)
            values, resources = channels(2 * energies, psi.is_complex), Resources(budget_of(config))
            ours = Regression(psi, batch.flat_inputs, values, resources, batch.n_groups).solve([SHIFT])[0]
            found[precision] = float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
        return found

    return _stepping(driver), compare


def operations(config: Config, rows: int | None) -> dict[str, float]:
    """Floating-point operations that each phase needs, counting a gradient as three forward passes."""
    setup, n = setup_for(config), config.sampling.n_samples
    psi, system = setup.template(), setup.system
    x = np.ones((128, system.hilbert.size + system.is_family))
    forward = jax.jit(psi.apply).lower(psi.variables, x).cost_analysis()["flops"] / len(x)
    rows = rows or n * psi.n_channels
    states = system.hilbert.random_state(jax.random.key(0), 64)
    connected = float((system.field_term or system.hamiltonian).n_conn(states).mean())
    passes = {"sampling": n * system.hilbert.size, "local_energies": n * connected}
    if psi.enumeration is not None:
        passes = {"sampling": len(psi.enumeration.representatives)}
    network = {phase: forward * count for phase, count in passes.items()}
    samples = n if system.is_family else rows
    return network | {
        "jacobian": 3 * forward * samples,
        "kernel": rows**2 * psi.n_parameters,
        "solve": rows**3 / 3,
    }
