"""Guided against plain chains, on partly trained states of the race."""

import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import mean, median

import numpy as np

from benchmarks.harness import say
from srlab.compute.timing import Stopwatch
from srlab.config.schema import Config
from srlab.experiments.catalog import load
from srlab.experiments.varbench.settings import Race
from srlab.sampling.batch import MAIN
from srlab.sampling.chains import Chains
from srlab.sampling.guided_chains import GuidedChains
from srlab.sampling.wavefunction import Wavefunction, log_psi
from srlab.stages.context import Context
from srlab.stages.setup import setup_for
from srlab.stages.train import train
from srlab.store.checkpoints import Checkpoint
from srlab.store.location import Location
from srlab.store.store import Store

_STEPS, _SWEEPS = 150, 40


def against_plain() -> None:
    race = load("varbench", [])
    for problem in (each for each in race.section(Race).problems if each.sampling.guided_passes):
        config = problem.host(race)
        config = replace(config, train=replace(config.train, steps=_STEPS, minutes=None))
        psi, last = _trained(config)
        setup, passes = setup_for(config), config.sampling.guided_passes
        plain = Chains(setup.system, setup.layout(config, _STEPS), 0, last.positions[str(MAIN)])
        guided = GuidedChains(plain, setup.guide(config), passes, last.guide)
        say(f"  {problem.label}, {plain.n_samples} chains")
        say(f"    plain, {setup.system.hilbert.size} passes: {_sweeps(plain, psi)}")
        say(f"    guided, {passes} passes: {_sweeps(guided, psi)}")


def _trained(config: Config) -> tuple[Wavefunction, Checkpoint]:
    with tempfile.TemporaryDirectory() as folder:
        location = Location(Path(folder))
        context = Context(config, location, Store(location).create("benchmark", {}))
        training = train(context, config)
        last = training.checkpoint(context)
        return training.wavefunction(last), last


def _sweeps(chains: Chains, psi: Wavefunction) -> str:
    seconds, acceptances, logs = [], [], []
    for _ in range(_SWEEPS):
        stopwatch = Stopwatch()
        batch = chains.draw(psi, MAIN, stopwatch)
        seconds.append(stopwatch.seconds["sampling"])
        acceptances.append(batch.acceptance)
        logs.append(np.asarray(log_psi(psi, batch.inputs[:, 0]).real))
    correlation = np.corrcoef(np.ravel(logs[:-1]), np.ravel(logs[1:]))[0, 1]
    return (
        f"{1000 * median(seconds):.0f} ms, correlation {correlation:.2f}, acceptance {mean(acceptances):.2f}"
    )
