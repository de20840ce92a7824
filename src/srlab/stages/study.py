"""The study of one checkpoint: a sweep of the shift, an Optuna study of it, and the ablation.

The Optuna study minimises the bagged residual on the reporting data, so its best shift is an oracle.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import cast

from srlab.config.stages import Tune
from srlab.config.stored import essence
from srlab.diagnostics.grid import Side, ladder
from srlab.rules import MSSR, SR, BaggedSR, Rule
from srlab.rules.shared import SharedBatch
from srlab.stages.context import Done, log_once
from srlab.stages.factories import method_name, rule_identity, rule_of, training_shift
from srlab.stages.offline import Offline
from srlab.stages.results import (
    ABLATE,
    SWEEP,
    TRIAL,
    TUNE,
    Ablated,
    Record,
    Scored,
    ShiftScore,
    ShiftTrial,
    Swept,
    Tuned,
)
from srlab.stages.studies import open_study
from srlab.store.run import Run
from srlab.store.studies import Range, Trial, best, propose

_KEY = "diagnostics.extra"
_ON_GRID = "among those of the grid"
_CONTINUOUS = "over a continuous range, by Optuna's TPE sampler"


def score_metrics(scores: Iterable[tuple[str, Scored]]) -> dict[str, float]:
    """For the UI, from pairs of a method and its score."""
    return {
        f"{key}/{name}": getattr(score, key) for name, score in scores for key in ("residual", "variance")
    }


def sweep(offline: Offline, beyond: Side | None = None) -> Done[Swept]:
    """On the config's grid, or on the decades `beyond` one of its ends."""
    settings = offline.settings
    shifts = sorted(ladder(settings.shifts, beyond) if beyond else settings.shifts)
    name = f"{offline.name}: {f'{beyond} decades' if beyond else 'shift sweep'}"

    def compute(run: Run) -> Swept:
        curve = rows = offline.sweep(shifts, settings.k, "sweep")
        if settings.curve_repeats:
            curve = offline.sweep(shifts, 1, "U-curve", settings.curve_repeats)
        return Swept(rows, [row for row in curve if row.method != "bagged"])

    identity = offline.identity | {"shifts": shifts, "k": settings.k, "curve_repeats": settings.curve_repeats}
    parent = sweep(offline).run_id if beyond else None
    return offline.context.stage(SWEEP, name, identity, compute, parent=parent)


def tune(offline: Offline, swept: Done[Swept], settings: Tune) -> Done[Tuned]:
    context, config, grid = offline.context, offline.training.config, sorted(offline.settings.shifts)
    on_grid = settings.sampler == "grid"
    name = f"{offline.name}: {'grid oracle' if on_grid else 'continuous search'}"
    about = (
        f"The best shift for bagged SR at step {offline.step}, {_ON_GRID if on_grid else _CONTINUOUS}. It is an oracle: "
        "it is chosen on the held-out samples that score it."
    )

    def compute(run: Run) -> Tuned:
        study = open_study(context, run, name, "held-out residual of bagged SR", about)
        lowest, highest = (grid[0], grid[-1]) if on_grid else settings.shift
        space = {"shift": Range(lowest, highest, log=True)}
        trials, rows = list[Trial](), list[ShiftScore]()

        def add(shifts: list[float], scores: Callable[[], list[ShiftScore]]) -> None:
            for index, shift in enumerate(shifts, len(trials)):
                identity = {"tune": run.id, "trial": index, "shift": shift}
                label, pick = f"trial {index}: shift {shift:.2g}", partial(_pick, scores, shift)
                done = context.stage(TRIAL, label, identity, pick, parent=run.id)
                trials.append(
                    Trial(index, {"shift": shift}, value=done.result.bagged.residual, run_id=done.run_id)
                )
                context.studies.add(study, space, trials[-1])
                rows.extend([done.result.sr, done.result.bagged])

        if on_grid:
            add(grid, lambda: swept.result.rows)
        while not on_grid and len(trials) < settings.n_trials:
            size = min(settings.wave, settings.n_trials - len(trials))
            shifts = list(map(_shift, propose(space, trials, size, config.seed + offline.step)))
            # One validation pass serves the whole wave, and only if a trial has no stored result.
            add(shifts, cache(partial(offline.sweep, shifts, offline.settings.k, "tune")))
        winner = best(context.studies.trials(study))
        assert winner is not None
        tuned = _shift(winner.params)
        single = min((row for row in rows if row.method == "sr"), key=lambda row: row.residual).shift
        log_once(run, {"lambda_tuned": tuned, "lambda_single": single, "residual/bagged_tuned": winner.value})
        return Tuned(tuned, single, study, rows)

    identity = {"sweep": swept.run_id, "tune": essence(settings)}
    return context.stage(TUNE, name, identity, compute, parent=swept.run_id, inner=[TRIAL])


def tuned_shift(offline: Offline, tuned: Tuned) -> float:
    """Read from the study. If Optuna's storage was lost or changed, from the stage's own record of it."""
    trial = best(offline.context.studies.trials(tuned.study))
    return tuned.lambda_tuned if trial is None else _shift(trial.params)


def _shift(params: Mapping[str, object]) -> float:
    return cast(float, params["shift"])


def _pick(scores: Callable[[], list[ShiftScore]], shift: float, run: Run) -> ShiftTrial:
    found = {row.method: row for row in scores() if row.shift == shift}
    log_once(run, score_metrics(found.items()))
    return ShiftTrial(found["sr"], found["bagged"])


def study(offline: Offline) -> list[Record]:
    """Sweep, tune and ablate."""
    swept = sweep(offline)
    tuned = tune(offline, swept, offline.training.config.tune)
    ablated, step = ablate(offline, tuned), offline.step
    return [
        swept.record("sweep", step=step),
        tuned.record("tune", step=step),
        ablated.record("ablate", step=step),
    ]


def ablate(offline: Offline, tuned: Done[Tuned]) -> Done[Ablated]:
    settings = offline.settings

    def compute(run: Run) -> Ablated:
        rules = _papers_methods(offline, tuned.result)
        for section in settings.extra:
            name = method_name(section)
            while name in rules:
                name += "_extra"
            rules[name] = rule_of(section, _KEY)
        methods = offline.compare(rules, "ablate")
        log_once(run, score_metrics(methods.items()))
        return Ablated(methods, {name: offline.time_alone(rule) for name, rule in rules.items() if rule})

    identity = {
        "tune": tuned.run_id,
        "step": offline.step,
        "quantiles": settings.quantile_grid,
        "spectrum": settings.spectrum,
        "split_shared_batch": settings.split_shared_batch,
        "extra": [rule_identity(section, _KEY) for section in settings.extra],
    }
    extra = [rule_of(section, _KEY) for section in settings.extra]
    return offline.context.stage(ABLATE, f"{offline.name}: methods", identity, compute, rules=extra)


def _papers_methods(offline: Offline, tuned: Tuned) -> dict[str, Rule | None]:
    settings, shift = offline.settings, training_shift(offline.training.config.update)
    shifts, split = offline.quantile_shifts(settings.quantile_grid), settings.split_shared_batch
    return {
        "none": None,
        "sr": SR(shift=shift),
        "bagged": BaggedSR(shift=shift, k=settings.k),
        "bagged_tuned": BaggedSR(shift=tuned_shift(offline, tuned), k=settings.k),
        "shared_uniform": SharedBatch(shifts=shifts, stacked=False, split=split),
        "shared_stacked": SharedBatch(shifts=shifts, stacked=True, split=split),
        "independent_uniform": MSSR(shifts=shifts, weights="uniform"),
        "mssr": MSSR(shifts=shifts),
    }
