"""The states that the study compares."""

from collections.abc import Callable
from typing import NamedTuple

from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context
from srlab.stages.train import Training


class StoredState(NamedTuple):
    """What identifies it in the store. It is loaded only for a stage that has no stored result."""

    identity: dict[str, object]
    load: Callable[[], Wavefunction]


def at_step(context: Context, training: Training, step: int) -> StoredState:
    def load() -> Wavefunction:
        return training.wavefunction(training.checkpoint(context, step))

    return StoredState({"train": training.run_id, "step": step}, load)
