"""A training run read from its checkpoints alone. Nothing is written, and nothing that it names is imported."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from srlab.config.physics import Phase
from srlab.config.schema import MAX_NAME, Config
from srlab.config.stored import restored
from srlab.errors import InputError, RunError
from srlab.physics.characters import Sector
from srlab.stages.revisions import RESOLVED
from srlab.store.checkpoints import Checkpoint, Checkpoints
from srlab.store.run import Run
from srlab.store.store import Store

SECTIONS = ("system", "model", "sampling", "update", "train")  # with the seed and the precision, all of a run


class Saved:
    def __init__(self, store: Store, run_id: str) -> None:
        self.run, self.info = Run(store, run_id), store.info(run_id)
        self.steps = Checkpoints(self.run, {}).steps()

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Every checkpoint's header has it."""
        for step in self.steps:
            with suppress(RunError):
                return Checkpoints(self.run, {}).file(step).header["identity"]
        raise RunError(f"run {self.run.id} has no sound checkpoint")

    @cached_property
    def config(self) -> Config:
        """Keys that its trajectory does not depend on mean nothing."""
        sections = {key: dict(self.identity[key]) for key in SECTIONS}
        if sampler := sections["sampling"].get("sampler"):
            sections["sampling"]["sampler"] = sampler = dict(sampler)
        for section in (*sections.values(), sampler or {}):
            section.pop("code", None)
            section.pop(RESOLVED, None)
        sections["train"].setdefault("steps", max(1, self.steps[-1]))
        rest = {"name": self.info.name[:MAX_NAME], "seed": self.identity["seed"]}
        config = restored(Config, sections | rest | {"compute": {"precision": self.identity["precision"]}})
        return replace(config, sector=Sector.read(self.identity.get(RESOLVED, {}).get("sector", ())))

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.run, self.identity)

    def require_step(self, step: int) -> None:
        if step not in self.steps:
            known = ", ".join(map(str, self.steps)) or "none"
            raise InputError(f"step {step} of '{self.info.name}' is not saved; the saved steps are: {known}")

    def projection(self, step: int) -> Phase:
        """The projection of the state after `step` updates."""
        return self.in_steps(step).train.phase(step - 1).projection

    def in_steps(self, step: int) -> Config:
        """Its config, whose ramp is in steps as far as this checkpoint."""
        starts = self.checkpoints.load(step).clock.starts if self.config.train.minutes else ()
        return self.config.as_run(step, starts)

    def sound(self, step: int) -> Checkpoint | None:
        with suppress(RunError):
            return self.checkpoints.load(step)
        return None
