"""A training run as a continuous path, which is trained only as far as it is asked for."""

import math
from collections.abc import Callable
from typing import NamedTuple

from srlab.config.schema import Config
from srlab.errors import NumericalError
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context
from srlab.stages.results import Label, Record
from srlab.stages.train import Training, train


class StoredState(NamedTuple):
    """What identifies it in the store. It is loaded only for a stage that has no stored result."""

    identity: dict[str, object]
    load: Callable[[], Wavefunction]


class Trajectory:
    def __init__(self, context: Context, config: Config, model: str) -> None:
        self.context, self.config, self.model = context, config, model
        self.name = f"{model}, seed {config.seed}"
        self._trained: dict[int, Training] = {}  # by the step that was asked for

    def at(self, step: float) -> StoredState:
        """Between two steps, the parameters lie on the straight line from one to the other."""
        context, early, late = self.context, math.floor(step), math.ceil(step)
        until, name = max(1, late), f"{self.name}: training"
        training = train(context, self.config, name, needed=(early, late), until=until, may_diverge=True)
        self._trained[until] = training
        if training.failure:
            raise NumericalError(f"the {self.model} model's training failed at {training.failure}")

        def load() -> Wavefunction:
            start, end = training.checkpoint(context, early), training.checkpoint(context, late)
            coordinates = start.coordinates + (step - early) * (end.coordinates - start.coordinates)
            return training.wavefunction(end).at(coordinates)

        return StoredState({"train": training.run_id, "step": step}, load)

    def records(self, **labels: Label) -> list[Record]:
        """Of the training run, as far as it went, if it began."""
        if not self._trained:
            return []
        steps = max(self._trained)
        return [self._trained[steps].record("train", model=self.model, steps=steps, **labels)]
