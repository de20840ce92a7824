"""Training by the clock, under `train.minutes`."""

from dataclasses import replace

from srlab.config.physics import Train
from srlab.config.schema import Config
from srlab.store.checkpoints import Checkpoint, Clock


def as_run(config: Config, reached: Checkpoint) -> Config:
    """The config in steps, up to this checkpoint. Without `train.minutes` it is in steps already."""
    return replace(config, train=config.train.as_run(reached.step, reached.clock.starts))


def with_due_phases(train: Train, now: Checkpoint) -> Checkpoint:
    seconds, starts = now.clock
    n_due = sum(phase.start <= train.steps * train.spent(seconds) for phase in train.ramp)
    return replace(now, clock=Clock(seconds, starts + (now.step,) * (n_due - len(starts))))
