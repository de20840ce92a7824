"""The sweep and tune stages at one checkpoint."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from srlab.config.coercion import dump
from srlab.stages.context import Done, log_once
from srlab.stages.offline import Offline
from srlab.tracking.run import Run
from srlab.tracking.studies import Space, Trial, best, propose

Row = dict[str, Any]  # method, shift, and a score


def _scores(
    offline: Offline, shifts: Sequence[float], k: int, label: str, repeats: int | None = None
) -> list[Row]:
    scores = offline.sweep(shifts, k, label, repeats)
    return [{"method": method, "shift": shift, **asdict(score)} for (method, shift), score in scores.items()]


def sweep(offline: Offline) -> Done:
    settings = offline.settings
    shifts = sorted(settings.shifts)

    def compute(run: Run) -> dict[str, Any]:
        rows = _scores(offline, shifts, settings.k, "sweep")
        curve = (
            _scores(offline, shifts, 1, "U-curve", settings.curve_repeats) if settings.curve_repeats else rows
        )
        for i, shift in enumerate(shifts):  # in the UI, the step is the shift's place in the grid
            at = [row for row in rows if row["shift"] == shift]
            log_once(
                run,
                {"shift": shift} | {f"{m}/{r['method']}": r[m] for r in at for m in ("residual", "variance")},
                i,
            )
        return {"rows": rows, "curve": [row for row in curve if row["method"] != "bagged"]}

    identity = offline.identity | {"shifts": shifts, "k": settings.k, "curve_repeats": settings.curve_repeats}
    return offline.context.stage("sweep", f"sweep step {offline.step}", identity, compute)


def study_name(offline: Offline, run_id: str) -> str:
    return f"bagged shift, step {offline.step} ({run_id[:12]})"


def tune(offline: Offline, swept: Done) -> Done:
    """An Optuna study of the bagged residual on the reporting data, which makes its best shift an oracle."""
    context, settings, seed = offline.context, offline.training.config.tune, offline.training.config.seed
    grid = sorted(offline.settings.shifts)
    on_grid = settings.sampler == "grid"
    space: Space = {
        "shift": (grid[0], grid[-1], True) if on_grid else (settings.shift[0], settings.shift[1], True)
    }
    n_trials, wave = (len(grid), len(grid)) if on_grid else (settings.n_trials, settings.wave)

    def compute(run: Run) -> dict[str, Any]:
        name, rows = study_name(offline, run.id), list[Row]()
        trials: list[Trial] = []
        for first in range(0, n_trials, wave):
            proposed = (
                [] if on_grid else propose(space, trials, min(wave, n_trials - first), seed + offline.step)
            )
            shifts = grid if on_grid else [params["shift"] for params in proposed]
            scored: list[Row] = swept.result["rows"] if on_grid else []
            for index, shift in enumerate(shifts, first):

                def score(
                    child: Run, shift: float = shift, shifts: Any = shifts, scored: Any = scored
                ) -> dict[str, Any]:
                    if not scored:  # one validation pass serves the whole wave
                        scored += _scores(offline, shifts, offline.settings.k, "tune")
                    found = {row["method"]: row for row in scored if row["shift"] == shift}
                    log_once(
                        child,
                        {f"{m}/{k}": row[m] for k, row in found.items() for m in ("residual", "variance")},
                    )
                    return found

                identity = {"tune": run.id, "trial": index, "shift": shift}
                done = context.stage("trial", f"trial {index}: shift {shift:.2g}", identity, score, run.id)
                trials.append(
                    Trial(
                        index, {"shift": shift}, value=done.result["bagged"]["residual"], run_id=done.run_id
                    )
                )
                context.studies.add(name, space, trials[-1])
                rows += done.result.values()
        tuned = best(context.studies.trials(name))
        assert tuned is not None
        single = min((row for row in rows if row["method"] == "sr"), key=lambda row: row["residual"])
        found = {"lambda_tuned": tuned.params["shift"], "lambda_single": single["shift"]}
        log_once(run, found | {"residual/bagged_tuned": tuned.value})
        return found | {"study": name, "rows": rows}

    identity = {"sweep": swept.run_id, "tune": dump(settings, defaults=False)}
    return context.stage("tune", f"tune step {offline.step}", identity, compute)


def tuned_shift(offline: Offline, tuned: Done) -> float:
    """Read from the study. If Optuna's storage was lost or changed, from the stage's own record of it."""
    trial = best(offline.context.studies.trials(tuned.result["study"]))
    return tuned.result["lambda_tuned"] if trial is None else trial.params["shift"]
