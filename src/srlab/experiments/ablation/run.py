from collections.abc import Sequence
from statistics import fmean

from srlab.config.schema import Config
from srlab.config.stages import Tune
from srlab.diagnostics.grid import Side, open_sides
from srlab.stages.context import Context
from srlab.stages.evaluate import evaluate
from srlab.stages.observe import observed
from srlab.stages.offline import Offline
from srlab.stages.plan import offline_peak, training_peak
from srlab.stages.results import SWEEP, Record, Swept
from srlab.stages.study import study, sweep, tune
from srlab.stages.train import Training, train

_CONTINUOUS = Tune(sampler="tpe", n_trials=12, wave=4, shift=(1e-8, 1e2))
_NEAR = 0.1  # a checkpoint's end this close to its minimum may well be the minimum of the mean


def peak(config: Config) -> int:
    return max(training_peak(config), offline_peak(config))


def run(context: Context) -> list[Record]:
    steps = context.config.diagnosed_steps
    training = train(context, context.config, needed=steps)
    records = [
        training.record(),
        evaluate(context, training).record("evaluate"),
        *observed(context, training),
    ]
    records += [
        r for job in context.map(_study, [(training, step) for step in steps], "checkpoints") for r in job
    ]
    if context.config.diagnostics.has_papers_grid:
        sides = _open([context.result(SWEEP, record.run_id) for record in records if record.role == "sweep"])
        done = {
            (record.labels["step"], record.labels["side"]) for record in records if record.role == "extension"
        }
        lacking = [(training, step, side) for step in steps for side in sides if (step, side) not in done]
        records += context.map(_extend_later, lacking, "extensions") if lacking else []
    return records


def _study(context: Context, training: Training, step: int) -> list[Record]:
    """The grid is extended and searched here, while the checkpoint's factorisations are at hand."""
    offline = Offline(context, training, step)
    records = study(offline)
    if context.config.diagnostics.has_papers_grid:
        swept = sweep(offline)
        records += [_extend(offline, side) for side in _open([swept.result], _NEAR)]
        if context.config.tune.sampler == "grid":
            records.append(tune(offline, swept, _CONTINUOUS).record("continuous", step=step))
    return records


def _open(sweeps: Sequence[Swept], margin: float = 0.0) -> list[Side]:
    """The sides on which the mean curve of single or of bagged SR is lowest at its edge."""
    sides: set[Side] = set()
    for method in ("sr", "bagged"):
        scores = [
            s
            for swept in sweeps
            for s in (swept.curve if method == "sr" else swept.rows)
            if s.method == method
        ]
        shifts = {score.shift for score in scores}
        curve = {shift: fmean(score.residual for score in scores if score.shift == shift) for shift in shifts}
        sides.update(open_sides(curve, margin))
    return sorted(sides)


def _extend(offline: Offline, side: Side) -> Record:
    return sweep(offline, side).record("extension", step=offline.step, side=side)


def _extend_later(context: Context, training: Training, step: int, side: Side) -> Record:
    return _extend(Offline(context, training, step), side)
