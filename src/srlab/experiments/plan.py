"""What a config will need, found before anything is stored."""

from typing import Any

import numpy as np

from srlab.config.physics import is_family
from srlab.config.schema import Config
from srlab.errors import InputError
from srlab.memory import GIB, Footprint
from srlab.stages.context import budget_of
from srlab.stages.setup import build_system, setup_for
from srlab.systems.system import LANCZOS_STATES
from srlab.updates import MSSR, SR, Rule


def plan(config: Config) -> dict[str, Any]:
    """Raises `InputError` for a job that cannot be built, or cannot fit."""
    trainings = config.trainings()
    n_parameters, n_samples = setup_for(trainings[0]).template().n_parameters, trainings[0].sampling.n_samples
    return {
        "n_parameters": n_parameters,
        "n_samples": n_samples,
        "parameters_per_sample": n_parameters / n_samples,
        "estimated_memory_gib": round(max(map(_peak, trainings)) / GIB, 2),
        "memory_budget_gib": round(budget_of(config) / GIB, 2),
    }


def _peak(config: Config) -> int:
    """On small lattices repeated samples merge. They do so least in a uniform state, which is assumed."""
    setup, kind, settings = setup_for(config), config.experiment, config.diagnostics
    psi, budget = setup.template(), budget_of(config)
    n = max(config.n_samples(step) for step in (0, *(phase.start for phase in config.train.ramp)))
    groups = n // config.sampling.samples_per_field if is_family(config.system) else 1

    def footprint(samples: float, diagonalises: bool, room: int = budget) -> Footprint:
        if psi.enumeration is not None:
            orbits = len(psi.enumeration.representatives)
            samples = -orbits * np.expm1(-samples / orbits)
        result = Footprint(round(samples) * psi.n_channels, psi.n_parameters, room, diagonalises)
        result.check("compute.memory_gib")
        return result

    def of_rule(rule: Rule, room: int = budget) -> int:
        k = rule.n_batches
        pooled, separate = (k, 1) if rule.pools_batches else (1, k)
        return footprint((n - groups) * pooled, rule.diagonalises, room).peak(separate)

    peaks = [of_rule(config.update)]
    if kind in ("continuation", "update_tracking", "update_cost", "shootout"):
        peaks.append(of_rule(MSSR()))
    if kind in ("ablation", "robustness"):
        one = footprint(n - groups, True, 3 * budget // 4)
        spectra = min(budget // 4, 8 * one.side**2 * settings.k * settings.repeats)
        rows = len(settings.shifts) * max(2 * settings.repeats, settings.curve_repeats or 0)
        working = one.peak(settings.k) + sum(
            of_rule(r, one.budget) - of_rule(SR(), one.budget) for r in settings.extra
        )
        peaks.append(working + spectra + 3 * 8 * rows * psi.n_parameters)
    if kind in ("exact_regression", "update_tracking"):
        setup.require_enumerable()
        amplitude = kind == "exact_regression" and config.exact_regression.channel == "amplitude"
        psi = psi.replace(is_complex=psi.is_complex and not amplitude)
        peaks.append(footprint(np.inf, kind == "exact_regression").peak())
    return max(peaks)


def exact_energy(section: Any) -> dict[str, Any]:
    """For a family, the mean over its range of fields."""
    system = build_system(section)
    fields, weights = None, np.array([2.0])
    if system.field_range is not None:
        nodes, weights = np.polynomial.legendre.leggauss(64)
        fields = np.interp(nodes, (-1, 1), system.field_range)
    energies = system.exact_energies(fields)
    if energies is None:
        raise InputError(f"system: it has no closed form, and over {LANCZOS_STATES:,} states to diagonalise")
    energy = float(energies @ weights / 2)
    method = "free fermions" if system.closed_form else "exact diagonalisation"
    averaged = {} if fields is None else {"averaged_over_fields": system.field_range}
    return {"energy": energy, "energy_per_site": energy / system.hilbert.size, "method": method} | averaged
