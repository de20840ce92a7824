"""In a run over several processes, only the first touches the store."""

import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

Kept = TypeVar("Kept")
_WRITES = {"acquire", "lease", "release", "set_status", "log", "write", "add"}


def is_leader() -> bool:
    return jax.process_index() == 0


def led(create: Callable[[], Kept]) -> Kept:
    """A `Store` or `Studies`, or a stand-in for it that keeps all processes in step."""
    return create() if jax.process_count() == 1 else cast(Kept, _Led(create))


class _Led(Generic[Kept]):
    def __init__(self, create: Callable[[], Kept]) -> None:
        self._create = create

    @cached_property
    def leader(self) -> Kept:
        """The real thing, for work that the leader does alone."""
        return self._create()

    def __getattr__(self, name: str) -> Callable[..., object]:
        def call(*args: object, **kwargs: object) -> object:
            result = getattr(self.leader, name)(*args, **kwargs) if is_leader() else None
            # Writes wait for nobody, so the leader can still checkpoint when the others are gone.
            return None if name in _WRITES else _broadcast(result)

        return call


def _broadcast(value: object) -> object:
    """Pickled only in transit between the processes of one run."""
    data = np.frombuffer(pickle.dumps(value), np.uint8)
    size = int(broadcast_one_to_all(np.array(len(data))))
    padded = np.zeros(1 << (size - 1).bit_length(), np.uint8)  # few sizes, so few compilations
    padded[: len(data)] = data
    return pickle.loads(np.asarray(broadcast_one_to_all(padded), np.uint8)[:size].tobytes())
