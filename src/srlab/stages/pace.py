"""Training by the clock, under `train.minutes`."""

import time
from collections.abc import Mapping
from dataclasses import replace

from srlab.config.physics import Train
from srlab.config.schema import Config
from srlab.store.checkpoints import Checkpoint, Clock


def as_run(config: Config, reached: Checkpoint) -> Config:
    """The config in steps, up to this checkpoint. Without `train.minutes` it is in steps already."""
    return replace(config, train=config.train.as_run(reached.step, reached.clock.starts))


class Pace:
    """`logged` has the clock after each step that an earlier process took.

    Steps that a kill lost are taken again by that clock. They come out as they were logged, and are charged once.
    """

    def __init__(self, train: Train, logged: Mapping[int, float], began: float) -> None:
        self._train, self._logged, self._mark = train, logged, began

    def entered(self, now: Checkpoint) -> Checkpoint:
        """With the phases that are due begun."""
        seconds, starts = now.clock
        n_due = sum(
            phase.start <= self._train.steps * self._train.spent(seconds) for phase in self._train.ramp
        )
        return replace(now, clock=Clock(seconds, starts + (now.step,) * (n_due - len(starts))))

    def charged(self, now: Checkpoint) -> Clock:
        """The clock after the step that leaves `now`, which has just been taken."""
        last, self._mark = self._mark, time.monotonic()
        return now.clock._replace(seconds=self._logged.get(now.step, now.clock.seconds + self._mark - last))
