"""The ablate stage, and the whole study of a checkpoint that leads up to it."""

from srlab.rules import MSSR, SR, BaggedSR, Rule
from srlab.rules.shared import SharedBatch
from srlab.stages.context import Done, log_once
from srlab.stages.factories import method_name, rule_identity, rule_of, training_shift
from srlab.stages.offline import Offline
from srlab.stages.results import ABLATE, Ablated, Record, Tuned
from srlab.stages.sweep import score_metrics, sweep
from srlab.stages.tune import tune, tuned_shift
from srlab.store.run import Run

_KEY = "diagnostics.extra"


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
    return offline.context.stage(ABLATE, f"ablate step {offline.step}", identity, compute, rules=extra)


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
