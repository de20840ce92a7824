"""The memory that each stage will need, found before anything is stored. Each raises if it cannot fit."""

import numpy as np

from srlab.compute.hardware import n_devices
from srlab.compute.memory import Footprint, default_mesh, kept_jacobians
from srlab.config.schema import Config
from srlab.errors import require
from srlab.regression.layers import footprint
from srlab.rules import SR, Rule
from srlab.sampling.moves import metropolis
from srlab.stages.context import budget_of
from srlab.stages.factories import rule_of
from srlab.stages.setup import setup_for


def training_peak(config: Config, rule: Rule | None = None, budget: int | None = None) -> int:
    """Bytes for steps of `rule`, or of the config's own."""
    rule, setup = rule or rule_of(config.update), setup_for(config)
    layout = setup.layout(config, 0)
    # Building it checks a user's own sampler.
    metropolis(setup.system, layout.n_chains + -layout.n_chains % n_devices(), layout.moves)
    if config.sampling.guided_passes:
        setup.guide(config)  # refuses a space that it does not fit
    pooled, separate = (rule.n_batches, 1) if rule.pools_batches else (1, rule.n_batches)
    return _footprint(config, _samples(config) * pooled, rule.diagonalises, budget).peak(separate)


def offline_peak(config: Config) -> int:
    """Bytes for the sweep, tune and ablate stages."""
    settings, budget = config.diagnostics, budget_of(config)
    one = _footprint(config, _samples(config), True, 3 * budget // 4)
    n_batches = settings.k * settings.repeats
    jacobians = one.held * min(n_batches, kept_jacobians(budget) // max(1, one.held))
    shared = min(budget // 4, 8 * one.side**2 * n_batches + jacobians)
    updates = len(settings.shifts) * max(2 * settings.repeats, settings.curve_repeats or 0)
    extra = sum(
        training_peak(config, rule_of(section, "diagnostics.extra"), one.budget)
        - training_peak(config, SR(), one.budget)
        for section in settings.extra
    )
    return one.peak(settings.k) + extra + shared + 3 * 8 * updates * one.n_parameters


def population_peak(config: Config, *, diagonalises: bool, amplitude: bool = False) -> int:
    """Bytes for a regression over all states."""
    setup = setup_for(config)
    cause = f"exact diagnostics sum over all states, and {setup.system.hilbert} has too many"
    require(setup.template().enumeration is not None, "system", cause)
    return _footprint(config, np.inf, diagonalises, amplitude=amplitude).peak()


def _samples(config: Config) -> int:
    """The most in a batch, less the one that centring takes from each group."""
    n = max(config.n_samples(step) for step in (0, *(phase.start for phase in config.train.ramp)))
    return n - (n // config.sampling.samples_per_field if config.system.facts.is_family else 1)


def _footprint(
    config: Config, samples: float, diagonalises: bool, budget: int | None = None, amplitude: bool = False
) -> Footprint:
    """On small lattices repeated samples merge. They do so least in a uniform state, which is assumed."""
    psi = setup_for(config).template()
    if psi.enumeration is not None:
        orbits = len(psi.enumeration.representatives)
        samples = -orbits * np.expm1(-samples / orbits)
    rows = round(samples) * (1 if amplitude else psi.n_channels)
    needed = footprint(psi, rows, budget or budget_of(config), diagonalises, default_mesh())
    needed.check("compute.memory_gib")
    return needed
