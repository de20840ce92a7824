"""The sections that say what is trained, and how."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Annotated, Any, Literal, get_args

from srlab.config.coercion import Bound, Choice, dump
from srlab.errors import require
from srlab.rules import RULES, Rule

Count = Annotated[int, Bound(1)]
Several = Annotated[int, Bound(2)]
Whole = Annotated[int, Bound(0)]
Positive = Annotated[float, Bound(0, inclusive=False)]
NonNegative = Annotated[float, Bound(0)]
Group = Literal["identity", "translations", "translations_c4", "space_group"]  # each holds the one before


@dataclass(frozen=True)
class Tfim:
    size: tuple[Several, ...]
    field: tuple[float, ...] = (1.0,)
    j: float = 1.0
    periodic: bool = True

    def __post_init__(self) -> None:
        require(len(self.size) in (1, 2), "size", "must be [L] or [Lx, Ly]")
        is_range = len(self.field) == 2 and self.field[1] - self.field[0] > 1e-9
        require(len(self.field) == 1 or is_range, "field", "must be one number, or a range [lowest, highest]")


@dataclass(frozen=True)
class _Heisenberg:
    size: tuple[Several, ...]
    periodic: bool = True
    units: Literal["pauli", "spin"] = "pauli"
    sector: Literal["zero", "full"] = "zero"

    @property
    def n_sites(self) -> int:
        return math.prod(self.size)

    def __post_init__(self) -> None:
        is_chain = getattr(self, "lattice", None) == "chain"
        require(len(self.size) == 2 - is_chain, "size", "must be [L]" if is_chain else "must be [Lx, Ly]")
        if getattr(self, "sign_rule", None) == "marshall" and self.periodic:
            cause = "Marshall's rule needs two sublattices, so every periodic side must be even"
            require(all(side % 2 == 0 for side in self.size), "sign_rule", cause)
        odd = self.sector == "zero" and self.n_sites % 2
        require(not odd, "sector", "an odd number of spins has no zero magnetisation; use 'full'")


@dataclass(frozen=True)
class J1J2(_Heisenberg):
    j2: float = 0.5
    graph: Literal["regular", "legacy_nnn_open_x"] = "regular"
    sign_rule: Literal["none", "marshall"] = "none"


@dataclass(frozen=True)
class Heisenberg(_Heisenberg):
    lattice: Literal["chain", "square", "triangular", "kagome"] = "square"
    sign_rule: Literal["none", "marshall", "120"] = "none"

    @property
    def n_sites(self) -> int:
        return math.prod(self.size) * (3 if self.lattice == "kagome" else 1)

    def __post_init__(self) -> None:
        fitting = "marshall" if self.lattice in ("chain", "square") else "120"
        cause = f"a {self.lattice} lattice takes '{fitting}' or 'none'"
        require(self.sign_rule in ("none", fitting), "sign_rule", cause)
        super().__post_init__()
        if self.lattice == "triangular" and self.periodic:
            require(min(self.size) >= 3, "size", "a periodic triangular lattice needs sides of 3 or more")
            cause = (
                "the 120 degree rule needs three sublattices, so every periodic side must be a multiple of 3"
            )
            require(self.sign_rule == "none" or all(side % 3 == 0 for side in self.size), "sign_rule", cause)
        require(
            self.sign_rule != "120" or self.sector == "zero", "sector", "the 120 degree rule needs 'zero'"
        )


@dataclass(frozen=True)
class Hubbard:
    size: tuple[Several, ...]
    electrons: tuple[Count, ...]
    u: float = 8.0
    t: float = 1.0
    periodic: bool = True

    def __post_init__(self) -> None:
        require(len(self.size) in (1, 2), "size", "must be [L] or [Lx, Ly]")
        require(len(self.electrons) == 2, "electrons", "must be [up, down]")
        sites = math.prod(self.size)
        require(max(self.electrons) < sites, "electrons", f"each spin needs fewer than the {sites} sites")


@dataclass(frozen=True)
class ShastrySutherland(_Heisenberg):
    j_dimer: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        require(all(side % 2 == 0 for side in self.size), "size", "both sides must be even to fit the dimers")


@dataclass(frozen=True)
class Factory:
    factory: str
    args: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        require(
            re.fullmatch(r"\w+(\.\w+)*:\w+", self.factory), "factory", "must look like my_module:function"
        )

    @property
    def attribute(self) -> str:
        return self.factory.partition(":")[2]


@dataclass(frozen=True)
class Rbm:
    alpha: Count = 2
    complex: bool | None = None


@dataclass(frozen=True)
class Vit:
    patch: Count = 2
    depth: Count = 2
    width: Count = 24
    heads: Count = 4
    expansion: Count = 4
    head_scale: Positive = 1.0
    complex: bool | None = None
    positions: bool | None = None  # settled as true where the system is no periodic grid

    def __post_init__(self) -> None:
        require(
            self.width % self.heads == 0, "width", f"{self.width} is not a multiple of {self.heads} heads"
        )


@dataclass(frozen=True)
class Cnn:
    blocks: Count = 2
    channels: Several = 16
    kernel: Count = 3
    head: Literal["mean", "product"] = "mean"
    complex: bool | None = None

    def __post_init__(self) -> None:
        require(self.channels % 2 == 0, "channels", "must be even, as a complex number takes two")


@dataclass(frozen=True)
class Gcnn:
    features: tuple[Count, ...] = (4, 4)
    kernels: tuple[Count, ...] = (5, 3)

    def __post_init__(self) -> None:
        require(self.features, "features", "needs a number for each layer, and at least one")
        require(len(self.kernels) == len(self.features), "kernels", "needs one side for each of the features")
        require(all(side % 2 for side in self.kernels), "kernels", "must be odd, to have a centre")


@dataclass(frozen=True)
class Rvb:
    period: Several = 2


@dataclass(frozen=True)
class Backflow:
    width: Count = 64
    depth: Count = 1


_SYSTEMS: dict[str, type] = {
    "tfim": Tfim,
    "heisenberg": Heisenberg,
    "j1j2": J1J2,
    "shastry_sutherland": ShastrySutherland,
    "hubbard": Hubbard,
    "factory": Factory,
}
_MODELS: dict[str, type] = {
    "rbm": Rbm,
    "vit": Vit,
    "cnn": Cnn,
    "gcnn": Gcnn,
    "rvb": Rvb,
    "backflow": Backflow,
    "factory": Factory,
}
SystemSection = Annotated[Tfim | Heisenberg | J1J2 | ShastrySutherland | Hubbard | Factory, Choice(_SYSTEMS)]
ModelSection = Annotated[Rbm | Vit | Cnn | Gcnn | Rvb | Backflow | Factory, Choice(_MODELS)]
UpdateSection = Annotated[Rule | Factory, Choice(RULES | {"factory": Factory})]


def label_of(section: Any, annotation: object) -> str:
    """A short name for tables: the choice, and the settings that are not at their default."""
    usual = [key.name for key in fields(section) if getattr(section, key.name) == key.default]
    settings = {key: value for key, value in dump(section, annotation).items() if key not in usual}
    name = settings.pop("name")
    name = settings.pop("factory", name)
    words = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
    return " ".join([name, *(word.replace('"', "").replace(" ", "") for word in words)])


def has_translations(system: SystemSection) -> bool:
    regular = not isinstance(system, ShastrySutherland) and getattr(system, "graph", "regular") == "regular"
    return regular and getattr(system, "periodic", False)


def is_family(system: SystemSection) -> bool:
    return isinstance(system, Tfim) and len(system.field) == 2


def operator_of(system: SystemSection) -> SystemSection:
    """Equal for systems whose energies can be ranked. A sign rule or a sector leaves the Hamiltonian as it is."""
    neutral: dict[str, Any] = {"sign_rule": "none", "sector": "full"}
    return replace(system, **{key: value for key, value in neutral.items() if hasattr(system, key)})


def grid_of(system: SystemSection) -> tuple[int, ...]:
    """Its sides, if a configuration is one number for each point of them. Otherwise empty."""
    if isinstance(system, Factory | Hubbard) or getattr(system, "lattice", None) == "kagome":
        return ()
    return system.size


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
    symmetry: Group = "identity"
    n_samples: Annotated[int, Bound(4)] | None = None
    spin_inversion: bool = False

    @property
    def projection(self) -> "Phase":
        """Only what decides the wave function."""
        return Phase(symmetry=self.symmetry, spin_inversion=self.spin_inversion)

    def including(self, other: "Phase") -> "Phase":
        """With the other's projection too."""
        symmetry = max(self.symmetry, other.symmetry, key=get_args(Group).index)
        return replace(self, symmetry=symmetry, spin_inversion=self.spin_inversion or other.spin_inversion)


@dataclass(frozen=True)
class Target:
    """Quantum numbers in the physical frame, for the projections. Those left out are the lowest state's."""

    momentum: tuple[int, ...] | None = None  # in units of 2 pi / L
    irrep: Literal["A1", "A2", "B1", "B2"] | None = None
    spin_inversion: int | None = None

    def __post_init__(self) -> None:
        require(self.spin_inversion in (None, 1, -1), "spin_inversion", "must be 1 or -1")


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
    def follows_length(self) -> bool:
        """Whether the trajectory depends on `steps`."""
        return self.decay == "cosine" or self.minutes is not None

    def spent(self, seconds: float) -> float:
        """The share of `minutes`, if there are any."""
        return seconds / (60 * self.minutes) if self.minutes else 0.0

    def as_run(self, steps: int, starts: Sequence[int]) -> "Train":
        """A run by the clock, told in steps. It took so many, and the first of its phases began at `starts`."""
        if not self.minutes:
            return self
        begun = {start: replace(phase, start=start) for start, phase in zip(starts, self.ramp, strict=False)}
        return replace(self, steps=max(1, steps), ramp=tuple(begun.values()), minutes=None)

    def rate(self, step: int, seconds: float = 0.0) -> float:
        if self.minutes:
            decay = (1 + math.cos(math.pi * self.spent(seconds))) / 2 if self.decay == "cosine" else 1.0
            return self.learning_rate * decay * min(1.0, (step + 1) / max(1, self.warmup))
        if step < self.warmup:
            return self.learning_rate * (step + 1) / self.warmup
        if self.decay == "constant":
            return self.learning_rate
        return (
            self.learning_rate
            * (1 + math.cos(math.pi * (step - self.warmup) / (self.steps - self.warmup)))
            / 2
        )

    @property
    def checkpoints(self) -> list[int]:
        return [*range(self.checkpoint_every, self.steps, self.checkpoint_every), self.steps]
