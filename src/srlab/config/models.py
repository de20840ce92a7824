"""The models that a config can name. Each checks its keys and its system, and builds itself.

Networks are imported by name when they are built, so that checking a config loads no JAX.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np

from srlab.config.coercion import Choice, Count, NonNegative, Positive, Several, Whole
from srlab.config.factory import Factory
from srlab.config.physics import Target
from srlab.config.systems import Facts
from srlab.errors import require

if TYPE_CHECKING:
    from srlab.physics.networks.adapters import Model
    from srlab.physics.system import System


@dataclass(frozen=True)
class ModelSettings(ABC):
    def check(self, facts: Facts) -> None:  # noqa: B027  (some models suit any system)
        """Raises `SettingError` for a system that it does not suit."""

    def settled(self, facts: Facts, source: "ModelSettings | None", target: Target) -> Self:
        """With the keys that it leaves open filled in, as the `source` of its first weights had them if it has one."""
        if getattr(self, "complex", False) is not None or facts.has_signs:
            return self
        # An excited state has signs, even where the ground state has none.
        is_complex = getattr(source, "complex", None) if source else target.is_excited
        return replace(self, complex=True) if is_complex else self  # type: ignore[call-arg]

    @abstractmethod
    def build(self, facts: Facts, system: "System") -> "Model":
        """Only `pairs` reads the Hamiltonian, for its start."""


def _network(name: str, *arguments: object, **keywords: object) -> "Model":
    return resolve_name(f"srlab.physics.networks.{name}")(*arguments, **keywords)


def _keywords(model: "Rbm | Vit | Cnn", facts: Facts) -> dict[str, object]:
    """Its keys as its network takes them. `complex` follows the system unless it is given."""
    keys = asdict(model)
    del keys["complex"]
    return keys | {"is_complex": facts.has_signs if model.complex is None else model.complex}


def _check_translations(facts: Facts) -> None:
    cause = "the network ignores every translation, and this system's ground state does not; use vit or rbm"
    require(facts.has_translations or not facts.periodic, "model.name", cause)


def _check_square(facts: Facts, model: str) -> None:
    is_square = facts.is_grid and facts.has_equal_sides and not facts.is_hexagonal
    cause = f"{model} needs one spin Hamiltonian on a periodic square lattice of equal sides"
    require(is_square and facts.periodic and not facts.is_family, "model.name", cause)


@dataclass(frozen=True)
class Rbm(ModelSettings):
    alpha: Count = 2
    complex: bool | None = None

    def build(self, facts: Facts, system: "System") -> "Model":
        is_complex = _keywords(self, facts)["is_complex"]
        return resolve_name("netket.models:RBM")(
            alpha=self.alpha, param_dtype=complex if is_complex else float
        )


@dataclass(frozen=True)
class Vit(ModelSettings):
    patch: Count = 2
    depth: Count = 2
    width: Count = 24
    heads: Count = 4
    expansion: Count = 4
    head_scale: Positive = 1.0
    complex: bool | None = None
    positions: bool | None = None

    def __post_init__(self) -> None:
        cause = f"{self.width} is not a multiple of {self.heads} heads"
        require(self.width % self.heads == 0, "width", cause)

    def check(self, facts: Facts) -> None:
        patch = self.patch
        for side in facts.grid:
            nearest = max(patch, round(side / patch) * patch)
            cause = f"{side} is not a multiple of model.patch = {patch}; the nearest valid size is {nearest}"
            require(side % patch == 0, "system.size", cause)

    def settled(self, facts: Facts, source: ModelSettings | None, target: Target) -> Self:
        """It tells places apart, unless the state on a periodic grid must look the same from every patch."""
        own = super().settled(facts, source, target)
        if own.positions is not None:
            return own
        if source:
            return replace(own, positions=getattr(source, "positions", None))
        repeats = facts.grid and facts.periodic and own.patch % facts.period == 0
        if target.momentum:
            repeats = repeats and not any(
                k * own.patch % side for k, side in zip(target.momentum, facts.grid, strict=True)
            )
        elif target.is_excited or (facts.has_fixed_sz and not facts.has_zero_sz):
            repeats = False  # it may have any momentum
        return own if repeats else replace(own, positions=True)

    def build(self, facts: Facts, system: "System") -> "Model":
        shape = facts.grid or (system.hilbert.size,)
        require(shape[0] % self.patch == 0, "model.patch", f"must divide the {shape[0]} sites")
        return _network("vit:ViT", shape, **_keywords(self, facts))


@dataclass(frozen=True)
class Cnn(ModelSettings):
    blocks: Count = 2
    channels: Several = 16
    kernel: Count = 3
    head: Literal["mean", "product"] = "mean"
    complex: bool | None = None

    def __post_init__(self) -> None:
        require(self.channels % 2 == 0, "channels", "must be even, as a complex number takes two")

    def check(self, facts: Facts) -> None:
        require(facts.size, "model.name", "cnn needs a built-in system's lattice")
        _check_translations(facts)

    def build(self, facts: Facts, system: "System") -> "Model":
        sites, cells = np.arange(system.hilbert.size), math.prod(facts.size)
        by_cell = sites.reshape(-1, cells).T if facts.electrons else sites.reshape(cells, -1)
        members = tuple(map(tuple, by_cell.tolist()))
        return _network("cnn:CNN", facts.size, members, facts.periodic, **_keywords(self, facts))


@dataclass(frozen=True)
class Gcnn(ModelSettings):
    features: tuple[Count, ...] = (4, 4)
    kernels: tuple[Count, ...] = (5, 3)

    def __post_init__(self) -> None:
        require(self.features, "features", "needs a number for each layer, and at least one")
        require(len(self.kernels) == len(self.features), "kernels", "needs one side for each of the features")
        require(all(side % 2 for side in self.kernels), "kernels", "must be odd, to have a centre")

    def check(self, facts: Facts) -> None:
        _check_translations(facts)
        _check_square(facts, "gcnn")

    def build(self, facts: Facts, system: "System") -> "Model":
        return _network("gcnn:GCNN", facts.size[0], self.features, self.kernels)


@dataclass(frozen=True)
class Rvb(ModelSettings):
    period: Several = 2

    def check(self, facts: Facts) -> None:
        _check_square(facts, "rvb")
        require(facts.has_zero_sz, "model.name", "rvb needs a Heisenberg model in the sector 'zero'")
        side = facts.size[0]
        require(side % self.period == 0, "model.period", f"must divide the side, {side}")

    def build(self, facts: Facts, system: "System") -> "Model":
        return _network("rvb:RVB", facts.size[0], self.period, facts.sign_rule == "marshall")


@dataclass(frozen=True)
class Pairs(ModelSettings):
    determinants: Count = 4
    jastrow: bool = True
    hidden: Whole = 0
    order: NonNegative = 0.0
    period: Several | None = None

    def __post_init__(self) -> None:
        require(self.order <= 1, "order", "must be from 0 to 1")

    def check(self, facts: Facts) -> None:
        is_counted = facts.has_fixed_sz or facts.electrons or not facts.size
        require(is_counted, "model.name", "pairs needs fermions, or spins with a fixed total Sz")
        require(
            facts.sign_rule != "120", "system.sign_rule", "pairs has the signs already, so set it to none"
        )

        if self.period:
            divides = facts.has_translations and not any(side % self.period for side in facts.size)
            require(
                divides, "model.period", "must divide every side of a built-in lattice that has translations"
            )
            is_paired = facts.has_zero_sz or (
                facts.electrons and sum(facts.electrons) % 2 == 0 and len(set(facts.electrons)) == 1
            )
            require(is_paired, "model.period", "needs a partner for every particle")

    def build(self, facts: Facts, system: "System") -> "Model":
        return resolve_name("srlab.physics.pairs.model:unprojected")(system, **asdict(self))


@dataclass(frozen=True)
class Backflow(ModelSettings):
    width: Count = 64
    depth: Count = 1

    def check(self, facts: Facts) -> None:
        require(facts.electrons, "model.name", "backflow is for system.name=hubbard or tv")

    def build(self, facts: Facts, system: "System") -> "Model":
        hopping = facts.size, facts.electrons[::-1], facts.hopping, facts.periodic
        return _network("backflow:BackflowDeterminant", *hopping, **asdict(self))


@dataclass(frozen=True)
class ModelFactory(Factory, ModelSettings):
    def build(self, facts: Facts, system: "System") -> "Model":
        return self.call("model", system.hilbert)


_MODELS: dict[str, type] = {
    "rbm": Rbm,
    "vit": Vit,
    "cnn": Cnn,
    "gcnn": Gcnn,
    "pairs": Pairs,
    "rvb": Rvb,
    "backflow": Backflow,
    "factory": ModelFactory,
}
ModelSection = Annotated[ModelSettings, Choice(_MODELS)]
