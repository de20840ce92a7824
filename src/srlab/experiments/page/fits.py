"""Extrapolations of the energy, to zero variance and to infinite size."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.stats import t

from srlab.errors import InputError
from srlab.experiments.page.comparison import differing
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import ORANGE, panels
from srlab.experiments.page.trainings import TrainingRun
from srlab.experiments.page.wording import count, measured

Kind = Literal["variance", "size"]
Values = Float[np.ndarray, " runs"]
_FEWEST = 3
DRIFT = {"variance": 0.5, "size": 0.05}  # of the step from the best point to the limit
_TWO_SIGMAS = 0.97725


@dataclass(frozen=True)
class Line:
    value: float  # at zero
    slope: float
    statistical: float
    systematic: float

    @property
    def error(self) -> float:
        return math.hypot(self.statistical, self.systematic)


def fitted(x: Values, y: Values, errors: Values, drift: float) -> Line:
    """Weighted least squares. The line is only the leading order, so the error also asks how far the limit could move.

    That is the most of: leaving out the farthest point, allowing a curve, and `drift` of the step beyond the best point.
    """
    # Sums over all states have no error.
    sigma = np.hypot(errors, 1e-3 * np.ptp(y) * x / x.max() + 1e-12 * abs(y))
    (slope, value), covariance = np.polyfit(x, y, 1, w=1 / sigma, cov="unscaled")
    freedom = len(x) - 2
    scatter = np.sqrt((((y - value - slope * x) / sigma) ** 2).sum() / freedom)
    # Scatter beyond the errors is known from few points, so Student's factor widens it.
    statistical = np.sqrt(covariance[1, 1]) * (
        1 if scatter < 1 else scatter * min(2, t.ppf(_TWO_SIGMAS, freedom) / 2)
    )
    near = x < x.max()
    others = [np.polyfit(x[near], y[near], 1, w=1 / sigma[near])[-1], np.polyfit(x, y, 2, w=1 / sigma)[-1]]
    systematic = max(*(abs(other - value) for other in others), drift * abs(slope) * x.min())
    return Line(float(value), float(slope), float(statistical), float(systematic))


def section(runs: Sequence[TrainingRun], kind: Kind, document: Document) -> None:
    """Runs without a sound energy are left out, and named."""
    finals = [run.final() if run.status == "finished" else {} for run in runs]
    usable = [
        (run, final)
        for run, final in zip(runs, finals, strict=True)
        if {"energy", "energy_variance"} <= set(final)
    ]
    document.notices += [
        f"The fit leaves out '{run.name}', which has no sound energy."
        for run in runs
        if all(run is not r for r, _ in usable)
    ]
    runs, finals = [run for run, _ in usable], [final for _, final in usable]
    y = np.array([final.get("summed_energy", final["energy"]) for final in finals])
    errors = np.nan_to_num(
        [0.0 if "summed_energy" in final else final.get("energy_error", 0.0) for final in finals]
    )
    variances = np.array([final["energy_variance"] for final in finals])
    if kind == "variance":
        _require_one_state(runs)
        x, labels, subject = (
            variances,
            ("variance of the local energy", "energy"),
            "At zero variance the energy is",
        )
    else:
        sites, x, power = _sizes(runs)
        # A state lies above the exact one by about its variance over the energy of a local excitation.
        above = variances / (
            4 * abs(y - [run.endpoint.mean_energy or 0.0 for run in runs if run.endpoint]) / sites
        )
        y, errors = y / sites, np.hypot(errors, above) / sites
        labels, subject = (f"$L^{{-{power}}}$", "energy per site"), "At infinite size the energy per site is"
    if len(np.unique(x)) < _FEWEST:
        raise InputError(
            f"--fit {kind}: needs sound energies at {_FEWEST} {kind}s or more, and these runs have {len(np.unique(x))}"
        )
    line = fitted(x, y, errors, DRIFT[kind])
    if kind == "variance" and line.slope <= 0:
        raise InputError(
            "--fit variance: the energy does not fall with the variance in these runs, so they are not near one state"
        )

    document.findings.insert(
        0, f"{subject} {measured(line.value, line.error, 8)}, from {count(len(runs), 'run')}."
    )
    document.heading("Extrapolation")
    document.figure(
        "fit",
        _drawn(x, y, errors, line, labels),
        "The runs, the straight line, and its limit with the whole error.",
    )
    row = {"fit": kind, "value": line.value, "error": line.error} | {
        key: getattr(line, key) for key in ("statistical", "systematic", "slope")
    }
    caption = "The error joins the fit's own with an allowance for what a straight line leaves out."
    caption += " The limit is no variational bound."
    document.table(
        "fit",
        [row | {"runs": len(runs)}],
        caption,
        headline=True,
        headers={"error": None},
        errors={"value": "error"},
    )


def _drawn(x: Values, y: Values, errors: Values, line: Line, labels: tuple[str, str]) -> Figure:
    figure, (ax,) = panels(height=3.8)
    ends = np.array([0, x.max()])
    ax.errorbar(x, y, errors, fmt="o", capsize=2, label="runs")
    ax.plot(ends, line.value + line.slope * ends, color=ORANGE, lw=1)
    ax.errorbar(0, line.value, line.error, fmt="D", color=ORANGE, capsize=4, label="limit")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return figure


def _differing(runs: Sequence[TrainingRun], *prefixes: str) -> list[str]:
    return [key for key in differing(runs) if key.startswith(prefixes)]


def _require_one_state(runs: Sequence[TrainingRun]) -> None:
    if any(not run.hamiltonians & runs[0].hamiltonians for run in runs):
        raise InputError("--fit variance: the runs are not known to share a Hamiltonian")
    if keys := _differing(runs, "system.sector", "target."):
        raise InputError(f"--fit variance: the runs aim at different states, by {keys[0]}")


def _sizes(runs: Sequence[TrainingRun]) -> tuple[Values, Values, int]:
    """The sites, and L to the power by which a gapless system's energy per site converges: d + 1, or 1 with open ends."""
    if not all(run.endpoint and "system.size" in run.settings for run in runs):
        raise InputError("--fit size: needs evaluated runs on a built-in system, whose sizes are known")
    extensive = ("system.size", "system.sign_rule", "system.electrons", "system.fermions")
    if keys := [key for key in _differing(runs, "system.", "target.level") if key not in extensive]:
        raise InputError(f"--fit size: the runs differ in {keys[0]}, and not in their size alone")
    sides = [json.loads(run.settings["system.size"]) for run in runs]
    sites = np.array([run.endpoint.n_sites for run in runs if run.endpoint], float)
    filled = [
        np.sum(json.loads(run.settings.get("system.electrons", run.settings.get("system.fermions", "0"))))
        for run in runs
    ]
    if len(set(map(len, sides))) > 1 or not np.allclose(filled / sites, (filled / sites)[:1]):
        raise InputError("--fit size: the runs differ in their dimension or their filling")
    growing = [axis for axis in np.transpose(sides) if len(set(axis)) > 1]  # a ladder is a chain
    power = len(growing) + 1 if runs and runs[0].settings.get("system.periodic") == "true" else 1
    return sites, np.prod(growing or [sites], axis=0) ** (-power / max(1, len(growing))), power
