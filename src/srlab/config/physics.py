"""The sections that say how a state is sampled and trained, and those of what is trained in one place."""

import json
import math
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Annotated, Any, Literal, get_args

from srlab.config.coercion import Bound, Choice, Count, NonNegative, Positive, Several, Whole, dump
from srlab.config.factory import Factory
from srlab.errors import require
from srlab.physics.characters import Irrep
from srlab.rules import RULES, Rule

GroupName = Literal["identity", "translations", "translations_c4", "space_group"]  # each holds the one before
UpdateSection = Annotated[Rule | Factory, Choice(RULES | {"factory": Factory})]


def label_of(section: Any, annotation: object) -> str:
    """A short name for tables: the choice, and the settings that are not at their default."""
    usual = [key.name for key in fields(section) if getattr(section, key.name) == key.default]
    settings = {key: value for key, value in dump(section, annotation).items() if key not in usual}
    name = settings.pop("name")
    name = settings.pop("factory", name)
    words = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
    return " ".join([name, *(word.replace('"', "").replace(" ", "") for word in words)])


@dataclass(frozen=True)
class Sampling:
    n_samples: Annotated[int, Bound(4)] = 1024
    n_chains: Several | None = None
    samples_per_field: Several = 2
    sweeps: Count = 1
    burn_in: Whole = 20
    global_flips: bool = False
    exchanges: Literal["plaquette", "two_bonds"] = "plaquette"
    sampler: Factory | None = None
    guided_passes: Count | None = None
    power: Positive = 2.0

    def __post_init__(self) -> None:
        require(self.power <= 2, "power", f"must be at most 2, not {self.power:g}")
        if self.guided_passes:
            require(not self.sampler, "guided_passes", "has moves of its own; remove it or the sampler")
            require(not self.global_flips, "guided_passes", "has no global flips; remove one of the two")


@dataclass(frozen=True)
class Phase:
    start: Whole = 0
    symmetry: GroupName = "identity"
    n_samples: Annotated[int, Bound(4)] | None = None
    spin_inversion: bool = False

    @property
    def projection(self) -> "Phase":
        """Only what decides the wave function."""
        return Phase(symmetry=self.symmetry, spin_inversion=self.spin_inversion)

    def including(self, other: "Phase") -> "Phase":
        """With the other's projection too."""
        symmetry = max(self.symmetry, other.symmetry, key=get_args(GroupName).index)
        return replace(self, symmetry=symmetry, spin_inversion=self.spin_inversion or other.spin_inversion)


@dataclass(frozen=True)
class Target:
    """Quantum numbers in the physical frame, for the projections. Those left out are the lowest state's."""

    momentum: tuple[int, ...] | None = None  # in units of 2 pi / L
    irrep: Irrep | int | None = None  # or a row of the character table
    spin_inversion: int | None = None
    level: Whole = 0
    total_spin: NonNegative | None = None  # levels then count only over states that are measured to have it

    def __post_init__(self) -> None:
        require(self.spin_inversion in (None, 1, -1), "spin_inversion", "must be 1 or -1")
        require((2.0 * (self.total_spin or 0)).is_integer(), "total_spin", "must be 0, 0.5, 1, ...")

    @property
    def is_excited(self) -> bool:
        """Whether other states may have to be found first."""
        return self.level > 0 or self.total_spin is not None

    @property
    def projection(self) -> Phase:
        """The least that fixes these quantum numbers."""
        symmetry: GroupName = "translations" if self.momentum else "identity"
        symmetry = symmetry if self.irrep is None else "space_group"
        return Phase(symmetry=symmetry, spin_inversion=self.spin_inversion is not None)


@dataclass(frozen=True)
class GapState:
    """Another state, whose energy is reported above the run's own."""

    name: str
    system: dict[str, Any] = field(default_factory=dict, hash=False)  # the keys that differ
    target: Target = Target()

    def __post_init__(self) -> None:
        require(
            0 < len(self.name) <= 40 and self.name.isprintable(),
            "name",
            "needs 1 to 40 characters on one line",
        )


@dataclass(frozen=True)
class Train:
    steps: Count = 100
    learning_rate: Positive = 0.01
    warmup: Whole = 0
    decay: Literal["constant", "cosine"] = "constant"
    checkpoint_every: Count = 50
    ramp: tuple[Phase, ...] = ()
    init: str | None = None
    minutes: Positive | None = None  # `steps` is then only the scale on which the ramp's starts are given

    def __post_init__(self) -> None:
        require(self.init != "", "init", "must be a run's name or id")
        require(all(a.start < b.start for a, b in pairwise(self.ramp)), "ramp", "the starts must increase")

    def phase(self, step: int) -> Phase:
        """The phase of the update that leaves `step`."""
        return next((phase for phase in reversed(self.ramp) if phase.start <= max(step, 0)), Phase())

    @property
    def phases(self) -> tuple[Phase, ...]:
        """From the first step on."""
        return self.ramp if self.ramp and self.ramp[0].start == 0 else (Phase(), *self.ramp)

    def including(self, projection: Phase) -> "Train":
        """With this projection in every phase."""
        if projection.projection == Phase():
            return self
        return replace(self, ramp=tuple(phase.including(projection) for phase in self.phases))

    def only(self, projection: Phase) -> "Train":
        """With this projection, and no other, from the first step on."""
        ramp = [replace(projection, start=phase.start, n_samples=phase.n_samples) for phase in self.phases]
        kept = ramp[:1] + [b for a, b in pairwise(ramp) if a.n_samples != b.n_samples]
        return replace(self, ramp=() if kept == [Phase()] else tuple(kept))

    @property
    def follows_length(self) -> bool:
        """Whether the trajectory depends on `steps`."""
        return self.decay == "cosine" or self.minutes is not None

    def spent(self, seconds: float) -> float:
        """The share of `minutes`, if there are any."""
        return seconds / (60 * self.minutes) if self.minutes else 0.0

    def rate(self, step: int, seconds: float = 0.0) -> float:
        if self.minutes:
            decay = (1 + math.cos(math.pi * self.spent(seconds))) / 2 if self.decay == "cosine" else 1.0
            return self.learning_rate * decay * min(1.0, (step + 1) / max(1, self.warmup))
        if step < self.warmup:
            return self.learning_rate * (step + 1) / self.warmup
        if self.decay == "constant":
            return self.learning_rate
        angle = math.pi * (step - self.warmup) / (self.steps - self.warmup)
        return self.learning_rate * (1 + math.cos(angle)) / 2

    @property
    def checkpoints(self) -> list[int]:
        return [*range(self.checkpoint_every, self.steps, self.checkpoint_every), self.steps]
