"""All that a config's training run needs to continue."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srlab.errors import InputError, RunError
from srlab.store.formats import DamagedError
from srlab.store.run import Run
from srlab.store.trees import Packed

if TYPE_CHECKING:
    from jaxtyping import Float, Shaped


class Clock(NamedTuple):
    """Of a run under `train.minutes`: the time that it has used, and the step at which each phase so far began."""

    seconds: float = 0.0
    starts: tuple[int, ...] = ()


@dataclass(frozen=True)
class Checkpoint:
    """The state after `step` updates. Random keys and schedules follow from `step` and `draws`."""

    step: int
    coordinates: "Float[np.ndarray, 'P']"
    rule_state: "dict[str, Shaped[np.ndarray, '...']]"
    positions: "dict[str, Shaped[np.ndarray, '*chains sites']]"  # by stream
    draws: dict[str, int]
    clock: Clock = Clock()
    guide: "Float[np.ndarray, 'classes'] | None" = None  # the weights of guided chains
    in_double: bool = False  # whether the last step was; mixed precision then waits for its next check


class Checkpoints:
    """A run's checkpoints. Each records `identity`, the config it belongs to, and loads under no other."""

    def __init__(self, run: Run, identity: Mapping[str, object]) -> None:
        self.run, self.identity = run, json.loads(json.dumps(identity))  # as a header has it

    def steps(self) -> list[int]:
        names = self.run.store.files(self.run.id, "checkpoints")
        return sorted(int(match[1]) for name in names if (match := re.fullmatch(r"step_(\d+)\.npz", name)))

    def save(self, checkpoint: Checkpoint) -> None:
        tree = {"coordinates": checkpoint.coordinates, "guide": checkpoint.guide}
        header = {"step": checkpoint.step, "draws": checkpoint.draws, "in_double": checkpoint.in_double}
        header |= {} if checkpoint.clock == Clock() else {"clock": checkpoint.clock._asdict()}
        packed = Packed.of(
            tree | {"rule": checkpoint.rule_state, "chains": checkpoint.positions},
            identity=self.identity,
            **header,
        )
        packed.save(self.run, _name(checkpoint.step))

    def file(self, step: int) -> Packed:
        if packed := Packed.load(self.run, _name(step), self._title(step)):
            return packed
        raise RunError(f"{self._title(step)} is missing")

    def load(self, step: int) -> Checkpoint:
        packed, what = self.file(step), self._title(step)
        header, tree = packed.header, packed.unpack()
        stored, wanted = header["identity"] | {"step": header["step"]}, self.identity | {"step": step}
        if different := sorted(key for key in stored | wanted if stored.get(key) != wanted.get(key)):
            raise InputError(f"{what} does not match the config in: {', '.join(different)}. Remove that file")

        timed = header.get("clock")
        clock = Clock(timed["seconds"], tuple(timed["starts"])) if timed else Clock()
        state = tree["coordinates"], tree["rule"], tree["chains"], header["draws"]
        return Checkpoint(step, *state, clock, tree.get("guide"), header.get("in_double", False))

    def intact(self, step: int) -> Checkpoint | None:
        if step not in self.steps():
            return None
        try:
            return self.load(step)
        except DamagedError:
            self.run.warn(f"Checkpoint {step} was damaged, so training fell back to the one before it.")
            return None

    def began_without(self, state: Iterable[str]) -> bool:
        """Whether the first sound checkpoint lacks some of this state, as an earlier version of a rule would."""
        for step in self.steps():
            with suppress(DamagedError):
                return not set(state) <= set(self.load(step).rule_state)
        return False

    def latest_before(self, step: int) -> Checkpoint | None:
        return next(filter(None, (self.intact(s) for s in reversed(self.steps()) if s < step)), None)

    def _title(self, step: int) -> str:
        return f"checkpoint {step} of run {self.run.id}"


def _name(step: int) -> str:
    return f"checkpoints/step_{step:06d}.npz"
