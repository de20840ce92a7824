"""Train, then sweep, tune and ablate at each diagnosed checkpoint."""

from typing import Any

from srlab.config.coercion import dump
from srlab.config.physics import UpdateSection
from srlab.stages.context import Context, Done, Record, log_once
from srlab.stages.evaluation import evaluate
from srlab.stages.offline import Offline
from srlab.stages.shift_search import sweep, tune, tuned_shift
from srlab.stages.training import Training, train
from srlab.tracking.run import Run
from srlab.updates import MSSR, SR, BaggedSR, Rule
from srlab.updates.shared import SharedBatch


def run(context: Context) -> list[Record]:
    steps = context.config.diagnosed_steps
    training = train(context, context.config, needed=steps)
    records = [training.record(), evaluate(context, training).record("evaluate")]
    return records + study_checkpoints(context, training, steps)


def study_checkpoints(context: Context, training: Training, steps: list[int]) -> list[Record]:
    jobs = context.map(_study, [(training, step) for step in steps], "checkpoints")
    return [record for records in jobs for record in records]


def _study(context: Context, training: Training, step: int) -> list[Record]:
    offline = Offline(context, training, step)
    swept = sweep(offline)
    tuned = tune(offline, swept)
    stages = {"sweep": swept, "tune": tuned, "ablate": _ablate(offline, tuned)}
    return [done.record(role, step=step) for role, done in stages.items()]


def _ablate(offline: Offline, tuned: Done) -> Done:
    settings, shift = offline.settings, offline.training.config.training_shift
    extra = [dump(rule, UpdateSection, defaults=False) for rule in settings.extra]

    def compute(run: Run) -> dict[str, Any]:
        shifts, split = offline.quantile_shifts(settings.quantile_grid), settings.split_shared_batch
        rules: dict[str, Rule | None] = {
            "none": None,
            "sr": SR(shift=shift),
            "bagged": BaggedSR(shift=shift, k=settings.k),
            "bagged_tuned": BaggedSR(shift=tuned_shift(offline, tuned), k=settings.k),
            "shared_uniform": SharedBatch(shifts=shifts, stacked=False, split=split),
            "shared_stacked": SharedBatch(shifts=shifts, stacked=True, split=split),
            "independent_uniform": MSSR(shifts=shifts, weights="uniform"),
            "mssr": MSSR(shifts=shifts),
        }
        for rule, section in zip(settings.extra, extra, strict=True):
            rules[f"{section['name']}_extra" if section["name"] in rules else section["name"]] = rule
        methods = offline.compare(rules, "ablate")
        log_once(
            run, {f"{m}/{name}": row[m] for name, row in methods.items() for m in ("residual", "variance")}
        )
        return {"methods": methods, "cost": {name: offline.time_alone(r) for name, r in rules.items() if r}}

    identity = {
        "tune": tuned.run_id,
        "step": offline.step,
        "quantiles": settings.quantile_grid,
        "spectrum": settings.spectrum,
        "split_shared_batch": settings.split_shared_batch,
        "extra": extra,
    }
    return offline.context.stage("ablate", f"ablate step {offline.step}", identity, compute)
