"""The sweep stage: single and bagged SR at each shift of a grid, at one checkpoint."""

from collections.abc import Iterable

from srlab.diagnostics.grid import Side, ladder
from srlab.stages.context import Done, log_once
from srlab.stages.offline import Offline
from srlab.stages.results import SWEEP, Scored, Swept
from srlab.store.run import Run


def score_metrics(scores: Iterable[tuple[str, Scored]]) -> dict[str, float]:
    """For the UI, from pairs of a method and its score."""
    return {
        f"{key}/{name}": getattr(score, key) for name, score in scores for key in ("residual", "variance")
    }


def sweep(offline: Offline, beyond: Side | None = None) -> Done[Swept]:
    """On the config's grid, or on the decades `beyond` one of its ends."""
    settings = offline.settings
    shifts = sorted(ladder(settings.shifts, beyond) if beyond else settings.shifts)
    name = f"sweep step {offline.step}" + (f", {beyond} decades" if beyond else "")

    def compute(run: Run) -> Swept:
        curve = rows = offline.sweep(shifts, settings.k, "sweep")
        if settings.curve_repeats:
            curve = offline.sweep(shifts, 1, "U-curve", settings.curve_repeats)
        for i, shift in enumerate(shifts):  # in the UI, the step is the shift's place in the grid
            log_once(
                run, {"shift": shift} | score_metrics((r.method, r) for r in rows if r.shift == shift), i
            )
        return Swept(rows, [row for row in curve if row.method != "bagged"])

    identity = offline.identity | {"shifts": shifts, "k": settings.k, "curve_repeats": settings.curve_repeats}
    return offline.context.stage(SWEEP, name, identity, compute)
