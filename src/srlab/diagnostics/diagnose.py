"""Which diagonal shift generalises, for a user's own state."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import netket as nk
import numpy as np
import pandas as pd

from srlab.compute.memory import budget_bytes, default_mesh
from srlab.diagnostics.grid import ladder, needed, open_sides
from srlab.diagnostics.held_out import Score
from srlab.diagnostics.resampling import Resampler, Vector, sweep_updates
from srlab.errors import require
from srlab.regression.layers import footprint
from srlab.regression.step import Step
from srlab.rules.settings import check_count, check_positive, check_shift, is_number
from srlab.rules.shifts import PAPER_GRID
from srlab.sampling.batch import VALIDATION
from srlab.sampling.state import check_operator, check_sampled, check_state, template_of, wavefunction_of
from srlab.sampling.state_samplers import StateChains
from srlab.sampling.statistics import standard_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Diagnosis:
    """What `diagnose` found. It prints as a table.

    Attributes:
        best_shift: the shift with the lowest held-out residual.
        at_edge: whether that is the smallest or largest shift tried.
        no_update_residual: the residual of a zero update, 4 Var(E_loc).
    """

    def __init__(self, table: pd.DataFrame, no_update: Score) -> None:
        self._table, self._no_update = table, no_update
        best = int(table["residual"].argmin())
        self.best_shift = float(table["shift"].iloc[best])
        self.at_edge = best in (0, len(table) - 1)
        self.no_update_residual = no_update.residual

    def to_dataframe(self) -> pd.DataFrame:
        """One row per shift: residual, variance and leave_out, each with its standard error, or NaN."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves, and return the axes.

        Args:
            ax: Matplotlib axes; those of a new figure by default.
        """
        table = self._table
        ax = table.plot(
            x="shift", y="residual", yerr="residual_se", label="held-out residual", marker="o", ax=ax
        )
        for column, label in (
            ("leave_out", "leave-one-chain-out residual"),
            ("variance", "multi-batch variance"),
        ):
            ax.errorbar(
                table["shift"], table[column], table[f"{column}_se"], marker=".", ls="--", label=label
            )
        ax.axhline(self.no_update_residual, color="grey", ls=":", label="no update")
        ax.set(xscale="log", yscale="log", xlabel="diagonal shift", ylabel="mean square, target $2H_{loc,c}$")
        ax.autoscale()
        ax.legend()
        return ax

    def __repr__(self) -> str:
        lines = [f"{'shift':>9}  {'held-out residual':>20}  {'variance':>20}  {'leave-one-chain-out':>20}"]
        for row in self._table.to_dict("records"):
            cells = [_cell(row[c], row[f"{c}_se"]) for c in ("residual", "variance", "leave_out")]
            mark = "  <- best" if row["shift"] == self.best_shift else ""
            lines.append(f"{row['shift']:9.1e}  " + "  ".join(f"{cell:>20}" for cell in cells) + mark)
        lines.append(f"no update   {_cell(self._no_update.residual, self._no_update.residual_se)}".rstrip())
        if self._table.isna().any(axis=None):
            lines.append("A blank cannot be estimated from one Markov chain. Give the sampler more.")
        lines.append(f"Best shift for one step: {self.best_shift:g}. Training often prefers a smaller one.")
        if self.at_edge:
            lines.append("It lies at the edge of the grid: the true optimum may be beyond it.")
        if self.no_update_residual <= self._table["residual"].min():
            lines.append("No shift beats making no update: at this batch size one step is mostly noise.")
        return "\n".join(lines)


def _cell(value: float, error: float) -> str:
    """What cannot be estimated is left blank."""
    if np.isnan(value):
        return ""
    return f"{value:.3e}" + (" " * 10 if np.isnan(error) else f" ± {error:.1e}")


def diagnose(
    vstate: nk.vqs.MCState,
    hamiltonian: nk.operator.AbstractOperator,
    *,
    shifts: Sequence[float] | None = None,
    repeats: int = 8,
    n_validation: int | None = None,
    seed: int | None = None,
    memory_gib: float | None = None,
) -> Diagnosis:
    """The held-out residual and variance of one SR update at each shift. `vstate` is left as it was.

        residual = mean |O_c . delta - 2 H_loc,c|^2,      variance = mean |O_c . (delta - mean delta)|^2

    The best shift for one step need not be the best for training, which averages noise over steps.

    Args:
        vstate: a `netket.vqs.MCState`.
        hamiltonian: a NetKet operator.
        shifts: the grid; by default the paper's, 1e-8 to 0.1, extended by decades until the best is bracketed.
        repeats: independent batches of `vstate.n_samples`, each solved at every shift.
        n_validation: held-out samples; by default eight batches' worth.
        seed: for the fresh chains; by default it follows the state's own random stream.
        memory_gib: the budget, as for `VMC`.

    Example:
        diagnosis = srlab.diagnose(vstate, hamiltonian, shifts=[1e-4, 1e-2, 1], repeats=4)
        print(diagnosis.best_shift, diagnosis.to_dataframe())
    """
    extends, shifts = shifts is None, PAPER_GRID if shifts is None else shifts
    require(
        np.ndim(shifts) == 1 and len(shifts) and all(map(is_number, shifts)), "shifts", "must list numbers"
    )
    for shift in shifts:
        check_shift(shift, "shifts")
    check_count(repeats, "repeats")
    if n_validation is not None:
        check_count(n_validation, "n_validation")
    if memory_gib is not None:
        check_positive(memory_gib, "memory_gib")
    grid, budget = sorted(set(map(float, shifts))), budget_bytes(memory_gib)
    check_sampled(vstate, "diagnose")
    check_state(vstate)
    check_operator(hamiltonian, vstate)
    source = StateChains(vstate, hamiltonian, leads=False, seed=seed)
    psi = wavefunction_of(template_of(vstate), vstate, hamiltonian)
    footprint(psi, source.n_samples * psi.n_channels, budget, True, default_mesh()).check("memory_gib")
    n_validation = source.sizes[VALIDATION] = n_validation or 8 * source.n_samples
    psi = psi.tabulated((n_validation + repeats * source.n_samples) * vstate.hilbert.size)
    validation = source.draw(psi, VALIDATION)
    resampler = Resampler(psi, source, validation, budget, allow_for_correlation=True)
    table, no_update = _sweep(resampler, grid, repeats)
    if extends:
        beyond = [ladder(grid, side) for side in open_sides(table["residual"].to_dict())]
        table = pd.concat([table, *(_sweep(resampler, more, repeats)[0] for more in beyond)])
        table = table.loc[needed(table["residual"].to_dict(), grid, no_update.residual)]
    return Diagnosis(table.reset_index(), no_update)


def _sweep(resampler: Resampler, grid: list[float], repeats: int) -> tuple[pd.DataFrame, Score]:
    """The table by shift, and the score of no update."""
    left_out = []

    def updates_of(step: Step) -> dict[tuple[str, float], Vector]:
        left_out.append(step.problem().leave_out(grid))
        return sweep_updates(step, grid, 1)

    scores = resampler.evaluate(updates_of, range(repeats))
    table = pd.DataFrame([asdict(scores["sr", shift]) for shift in grid], pd.Index(grid, name="shift"))
    table["leave_out"] = np.mean(left_out, axis=0)
    table["leave_out_se"] = [standard_error(at_shift) for at_shift in np.transpose(left_out)]
    return table.drop(columns="correlation"), scores["none", 0.0]
