from collections import defaultdict
from dataclasses import replace

from srlab.config.schema import Config
from srlab.config.stages import QUANTILES_BY_K
from srlab.experiments.robustness.settings import VARY, Robustness, Varied
from srlab.rules import MSSR, SR, BaggedSR, Rule
from srlab.stages.context import Context, log_once
from srlab.stages.factories import training_shift
from srlab.stages.offline import Offline
from srlab.stages.plan import offline_peak, training_peak
from srlab.stages.results import SWEEP, Record
from srlab.stages.study import study
from srlab.stages.train import Training, train
from srlab.store.run import Run


def peak(config: Config) -> int:
    return max(training_peak(config), offline_peak(config))


def run(context: Context) -> list[Record]:
    config, steps = context.config, context.config.diagnosed_steps
    training = train(context, config, needed=steps)
    studied = _study_checkpoints(context, training, steps)
    reference = _common_shift(context, studied)
    records = [training.record(), *studied]
    records += context.map(_vary, [(training, step, reference) for step in steps], "K and quantiles")
    three = sorted({steps[0], steps[(len(steps) - 1) // 2], steps[-1]})  # the paper's 1100, 1500 and 2000
    for shift in config.section(Robustness).source_shifts:
        settings = replace(config.diagnostics, extra=(), curve_repeats=None)
        other = replace(config, update=SR(shift=shift), diagnostics=settings)
        source = train(context, other, f"shift {shift:g}: training", needed=three)
        for record in [source.record(), *_study_checkpoints(context, source, three)]:
            records.append(
                Record(f"source_{record.role}", record.run_id, {**record.labels, "source_shift": shift})
            )
    return records


def _study_checkpoints(context: Context, training: Training, steps: list[int]) -> list[Record]:
    jobs = context.map(_study, [(training, step) for step in steps], "checkpoints")
    return [record for records in jobs for record in records]


def _study(context: Context, training: Training, step: int) -> list[Record]:
    return study(Offline(context, training, step))


def _common_shift(context: Context, records: list[Record]) -> float:
    """The paper's reference here: the shift with the lowest single-SR residual over all checkpoints."""
    totals: dict[float, float] = defaultdict(float)
    for run_id in (record.run_id for record in records if record.role == "sweep"):
        for row in context.result(SWEEP, run_id).rows:
            if row.method == "sr":
                totals[row.shift] += row.residual
    return min(totals, key=lambda shift: totals[shift])


def _vary(context: Context, training: Training, step: int, reference: float) -> Record:
    offline, config = Offline(context, training, step), context.config
    settings = config.section(Robustness)
    ks, grids = (
        list(settings.ks),
        [list(grid) for grid in (config.diagnostics.quantile_grid, *settings.quantile_grids)],
    )

    def compute(run: Run) -> Varied:
        rules: dict[str, Rule] = {"single": SR(shift=reference)}
        for k in ks:
            rules[f"mssr/{k}"] = MSSR(shifts=offline.quantile_shifts(QUANTILES_BY_K[k]))
            rules[f"bagged/{k}"] = BaggedSR(shift=training_shift(config.update), k=k)
            rules[f"bagged_tuned/{k}"] = BaggedSR(shift=reference, k=k)
        rules |= {f"grid/{i}": MSSR(shifts=offline.quantile_shifts(grid)) for i, grid in enumerate(grids)}
        methods = offline.compare(rules, "vary")
        log_once(run, {f"residual/{name}": score.residual for name, score in methods.items()})
        return Varied(methods, ks, grids, reference)

    varied = {"ks": ks, "grids": grids, "reference_shift": reference, "spectrum": config.diagnostics.spectrum}
    done = context.stage(VARY, f"step {step}: K and quantiles", offline.identity | varied, compute)
    return done.record("robustness", step=step)
