"""The ablation's sensitivity to K, to the quantile grid and to the source run's shift."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

from srlab.config.studies import QUANTILES_BY_K
from srlab.experiments.ablation import study_checkpoints
from srlab.stages.context import Context, Record, log_once
from srlab.stages.offline import Offline
from srlab.stages.training import Training, train
from srlab.tracking.run import Run
from srlab.updates import MSSR, SR, BaggedSR, Rule


def run(context: Context) -> list[Record]:
    config, steps = context.config, context.config.diagnosed_steps
    training = train(context, config, needed=steps)
    studied = study_checkpoints(context, training, steps)
    reference = _common_shift(context, studied)
    records = [training.record(), *studied]
    records += context.map(_vary, [(training, step, reference) for step in steps], "K and quantiles")
    three = sorted({steps[0], steps[(len(steps) - 1) // 2], steps[-1]})  # the paper's 1100, 1500 and 2000
    for shift in config.robustness.source_shifts:
        settings = replace(config.diagnostics, extra=(), curve_repeats=None)
        other = replace(config, update=SR(shift=shift), diagnostics=settings)
        source = train(context, other, f"train at shift {shift:g}", needed=three)
        for record in [source.record(), *study_checkpoints(context, source, three)]:
            records.append(record | {"role": f"source_{record['role']}", "source_shift": shift})
    return records


def _common_shift(context: Context, records: list[Record]) -> float:
    """The paper's reference here: the shift with the lowest single-SR residual over all checkpoints."""
    totals: dict[float, float] = defaultdict(float)
    for record in records:
        if record["role"] == "sweep":
            for row in (Run(context.store, record["run_id"]).load() or {})["rows"]:
                if row["method"] == "sr":
                    totals[row["shift"]] += row["residual"]
    return min(totals, key=lambda shift: totals[shift])


def _vary(context: Context, training: Training, step: int, reference: float) -> Record:
    offline, config = Offline(context, training, step), context.config
    ks, grids = config.robustness.ks, [config.diagnostics.quantile_grid, *config.robustness.quantile_grids]

    def compute(run: Run) -> dict[str, Any]:
        rules: dict[str, Rule | None] = {"single": SR(shift=reference)}
        for k in ks:
            rules[f"mssr/{k}"] = MSSR(shifts=offline.quantile_shifts(QUANTILES_BY_K[k]))
            rules[f"bagged/{k}"] = BaggedSR(shift=config.training_shift, k=k)
            rules[f"bagged_tuned/{k}"] = BaggedSR(shift=reference, k=k)
        rules |= {f"grid/{i}": MSSR(shifts=offline.quantile_shifts(grid)) for i, grid in enumerate(grids)}
        methods = offline.compare(rules, "vary")
        log_once(run, {f"residual/{name}": row["residual"] for name, row in methods.items()})
        return {"methods": methods, "ks": ks, "grids": grids, "reference_shift": reference}

    varied = {"ks": ks, "grids": grids, "reference_shift": reference, "spectrum": config.diagnostics.spectrum}
    done = context.stage("robustness", f"robustness step {step}", offline.identity | varied, compute)
    return done.record("robustness", step=step)
