"""The tune stage: an Optuna study of the bagged residual on the reporting data, so its best shift is an oracle."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import cast

from srlab.config.stages import Tune
from srlab.config.stored import essence
from srlab.stages.context import Done, log_once
from srlab.stages.offline import Offline
from srlab.stages.results import TRIAL, TUNE, ShiftScore, ShiftTrial, Swept, Tuned
from srlab.stages.sweep import score_metrics
from srlab.store.run import Run
from srlab.store.studies import Range, Space, Trial, best, propose


def tune(offline: Offline, swept: Done[Swept], settings: Tune, name: str = "tune") -> Done[Tuned]:
    config, grid = offline.training.config, sorted(offline.settings.shifts)

    def compute(run: Run) -> Tuned:
        if settings.sampler == "grid":
            study = _ShiftStudy(offline, run, grid[0], grid[-1])
            study.add(grid, lambda: swept.result.rows)
            return study.result()
        study = _ShiftStudy(offline, run, *settings.shift)
        for first in range(0, settings.n_trials, settings.wave):
            size = min(settings.wave, settings.n_trials - first)
            proposed = propose(study.space, study.trials, size, config.seed + offline.step)
            shifts = [_shift(params) for params in proposed]
            # One validation pass serves the whole wave, and only if a trial has no stored result.
            study.add(shifts, cache(partial(offline.sweep, shifts, offline.settings.k, "tune")))
        return study.result()

    identity = {"sweep": swept.run_id, "tune": essence(settings)}
    return offline.context.stage(TUNE, f"{name} step {offline.step}", identity, compute, inner=[TRIAL])


def tuned_shift(offline: Offline, tuned: Tuned) -> float:
    """Read from the study. If Optuna's storage was lost or changed, from the stage's own record of it."""
    trial = best(offline.context.studies.trials(tuned.study))
    return tuned.lambda_tuned if trial is None else _shift(trial.params)


def _shift(params: Mapping[str, object]) -> float:
    return cast(float, params["shift"])


class _ShiftStudy:
    def __init__(self, offline: Offline, run: Run, lowest: float, highest: float) -> None:
        self.context, self.run = offline.context, run
        self.name = f"bagged shift, step {offline.step} ({run.id[:12]})"
        self.space: Space = {"shift": Range(lowest, highest, log=True)}
        self.trials: list[Trial] = []
        self.rows: list[ShiftScore] = []

    def add(self, shifts: list[float], scores: Callable[[], list[ShiftScore]]) -> None:
        for index, shift in enumerate(shifts, len(self.trials)):
            identity = {"tune": self.run.id, "trial": index, "shift": shift}
            name, compute = f"trial {index}: shift {shift:.2g}", partial(_pick, scores, shift)
            done = self.context.stage(TRIAL, name, identity, compute, parent=self.run.id)
            trial = Trial(index, {"shift": shift}, value=done.result.bagged.residual, run_id=done.run_id)
            self.context.studies.add(self.name, self.space, trial)
            self.trials.append(trial)
            self.rows += [done.result.sr, done.result.bagged]

    def result(self) -> Tuned:
        tuned = best(self.context.studies.trials(self.name))
        assert tuned is not None
        single = min((row for row in self.rows if row.method == "sr"), key=lambda row: row.residual)
        shifts = {"lambda_tuned": _shift(tuned.params), "lambda_single": single.shift}
        log_once(self.run, {**shifts, "residual/bagged_tuned": tuned.value})
        return Tuned(_shift(tuned.params), single.shift, self.name, self.rows)


def _pick(scores: Callable[[], list[ShiftScore]], shift: float, run: Run) -> ShiftTrial:
    found = {row.method: row for row in scores() if row.shift == shift}
    log_once(run, score_metrics(found.items()))
    return ShiftTrial(found["sr"], found["bagged"])
