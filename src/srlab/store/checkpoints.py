"""Everything needed to continue a training run bit for bit."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srlab.errors import InputError, RunError
from srlab.store.formats import DamagedError, decode_arrays, encode_arrays
from srlab.store.run import Run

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
        self.run.flush()  # no step before a checkpoint is run again, so its metrics must be safe first
        arrays = {"coordinates": checkpoint.coordinates}
        arrays |= {f"rule/{key}": value for key, value in checkpoint.rule_state.items()}
        arrays |= {f"chains/{key}": value for key, value in checkpoint.positions.items()}
        arrays |= {} if checkpoint.guide is None else {"guide": checkpoint.guide}
        header = {"step": checkpoint.step, "draws": checkpoint.draws, "identity": self.identity}
        header["in_double"] = checkpoint.in_double
        header |= {} if checkpoint.clock == Clock() else {"clock": checkpoint.clock._asdict()}
        self.run.store.write(self.run.id, _name(checkpoint.step), encode_arrays(header, arrays))

    def load(self, step: int) -> Checkpoint:
        data, what = self.run.store.read(self.run.id, _name(step)), f"checkpoint {step} of run {self.run.id}"
        if data is None:
            raise RunError(f"{what} is missing")
        header, arrays = decode_arrays(data, what)
        stored, wanted = header["identity"] | {"step": header["step"]}, self.identity | {"step": step}
        if different := sorted(key for key in stored | wanted if stored.get(key) != wanted.get(key)):
            raise InputError(f"{what} does not match the config in: {', '.join(different)}. Remove that file")

        def under(prefix: str) -> dict[str, np.ndarray]:
            return {
                key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
            }

        timed = header.get("clock")
        clock = Clock(timed["seconds"], tuple(timed["starts"])) if timed else Clock()
        state = arrays["coordinates"], under("rule/"), under("chains/"), header["draws"]
        return Checkpoint(step, *state, clock, arrays.get("guide"), header.get("in_double", False))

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


def _name(step: int) -> str:
    return f"checkpoints/step_{step:06d}.npz"
