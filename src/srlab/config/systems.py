"""The systems that a config can name. Each checks its keys, declares its facts and builds itself.

Builders are imported by name when they are called, so that checking a config loads no JAX.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

from srlab.config import varbench
from srlab.config.coercion import Choice, Count, Several, build
from srlab.config.factory import Factory
from srlab.errors import SettingError, require

if TYPE_CHECKING:
    from srlab.physics.system import System


class Facts(NamedTuple):
    """What models, projections and checks may ask of a system. Of a factory's, nothing is known."""

    size: tuple[int, ...] = ()  # in cells; empty for a factory
    periodic: bool = False
    is_grid: bool = False  # a configuration is one number for each cell
    is_hexagonal: bool = False
    period: int = 1  # of the bonds' pattern, in cells
    has_seam: bool = False  # some bonds do not cross the periodic boundary
    is_family: bool = False
    has_signs: bool = True  # so a model is complex by default
    electrons: tuple[int, ...] = ()  # of each spin, if it has any
    hopping: float = 0.0  # theirs, between nearest neighbours
    can_invert_spins: bool = False
    has_zero_sz: bool = False  # the space is that of spins with no magnetisation
    has_fixed_sz: bool = False
    lowest_spin: float | None = None  # the least total spin in its space, if the Hamiltonian conserves that
    sign_rule: str = "none"
    reference_revision: int = 1  # of an evaluation's V-score, count of sites and exact energy

    @property
    def grid(self) -> tuple[int, ...]:
        return self.size if self.is_grid else ()

    @property
    def has_translations(self) -> bool:
        return self.periodic and self.period == 1 and not self.has_seam

    @property
    def has_mirrors_alone(self) -> bool:
        """A chain or a rectangle that lacks translations along some side."""
        return not (self.periodic or self.is_hexagonal or self.has_seam) and self.period == 1

    @property
    def has_equal_sides(self) -> bool:
        return len(self.size) == 2 and self.size[0] == self.size[1]


@dataclass(frozen=True)
class SystemSettings(ABC):
    @property
    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def build(self) -> "System": ...

    def check_built(self, system: "System") -> None:  # noqa: B027  (few systems have such a check)
        """Raises `SettingError` if what `build` gave has no ground state."""

    def operator(self) -> Self:
        """Equal for systems whose energies can be ranked."""
        return self


@dataclass(frozen=True)
class Tfim(SystemSettings):
    size: tuple[Several, ...]
    field: tuple[float, ...] = (1.0,)
    j: float = 1.0
    periodic: bool = True

    def __post_init__(self) -> None:
        require(len(self.size) in (1, 2), "size", "must be [L] or [Lx, Ly]")
        is_range = len(self.field) == 2 and self.field[1] - self.field[0] > 1e-9
        require(len(self.field) == 1 or is_range, "field", "must be one number, or a range [lowest, highest]")

    @property
    def facts(self) -> Facts:
        is_family = len(self.field) == 2
        is_interpolated = is_family and (len(self.size) > 1 or self.j < 0)
        facts = Facts(self.size, self.periodic, is_grid=True, has_signs=False, can_invert_spins=True)
        return facts._replace(is_family=is_family, reference_revision=2 if is_interpolated else 1)

    def build(self) -> "System":
        field = self.field if self.facts.is_family else self.field[0]
        return resolve_name("srlab.physics.tfim:tfim")(self.size, field, self.periodic, self.j)


@dataclass(frozen=True)
class _Spins(SystemSettings):
    """A Heisenberg model. `builder` is its function in `srlab.physics.heisenberg`, which takes the same keys."""

    builder: ClassVar[str]
    size: tuple[Several, ...]
    periodic: bool = True
    units: Literal["pauli", "spin"] = "pauli"
    sector: Literal["zero", "full"] | int | float = "zero"  # a number is the total Sz
    anisotropy: float = 1.0
    field_z: float = 0.0  # not `field`, which a config would inherit from a TFIM that it extends

    def _check(self, *n_sides: int) -> None:
        forms = [("[L]", "[Lx, Ly]")[n - 1] for n in n_sides]
        require(len(self.size) in n_sides, "size", f"must be {' or '.join(forms)}")
        if self.facts.sign_rule == "marshall" and self.periodic:
            cause = "Marshall's rule needs two sublattices, so every periodic side must be even"
            require(all(side % 2 == 0 for side in self.size), "sign_rule", cause)
        if self.sector == 0:
            object.__setattr__(self, "sector", "zero")
        half = self.n_spins / 2
        cause = "an odd number of spins has no zero magnetisation; use 0.5 or 'full'"
        require(self.sector != "zero" or half.is_integer(), "sector", cause)
        if not isinstance(self.sector, str):
            cause = (
                f"the total Sz of {self.n_spins} spins runs from {1 - half:g} to {half - 1:g}, in steps of 1"
            )
            require(abs(self.sector) < half and (half - self.sector).is_integer(), "sector", cause)

    @property
    def n_spins(self) -> int:
        return math.prod(self.size)

    @property
    def facts(self) -> Facts:
        is_zero, is_full = self.sector == "zero", self.sector == "full"
        can_invert = is_zero or (is_full and self.n_spins % 2 == 0 and not self.field_z)
        facts = Facts(self.size, self.periodic, is_grid=True, can_invert_spins=can_invert)
        least = self.n_spins % 2 / 2 if isinstance(self.sector, str) else abs(self.sector)
        lowest_spin = least if self.anisotropy == 1 else None
        return facts._replace(has_zero_sz=is_zero, has_fixed_sz=not is_full, lowest_spin=lowest_spin)

    def build(self) -> "System":
        keys = asdict(self)
        return resolve_name(f"srlab.physics.heisenberg:{self.builder}")(keys.pop("size"), **keys)

    def operator(self) -> Self:
        """A sign rule or a sector leaves the Hamiltonian as it is."""
        unturned: dict[str, Any] = {} if self.facts.sign_rule == "none" else {"sign_rule": "none"}
        return replace(self, sector="full", **unturned)


@dataclass(frozen=True)
class J1J2(_Spins):
    builder = "j1j2"
    j2: float = 0.5
    graph: Literal["regular", "legacy_nnn_open_x"] = "regular"
    sign_rule: Literal["none", "marshall"] = "none"

    def __post_init__(self) -> None:
        self._check(1, 2)
        require(self.graph == "regular" or len(self.size) == 2, "graph", "a chain is always 'regular'")

    @property
    def facts(self) -> Facts:
        return super().facts._replace(has_seam=self.graph != "regular", sign_rule=self.sign_rule)


@dataclass(frozen=True)
class Heisenberg(_Spins):
    builder = "heisenberg"
    lattice: Literal["chain", "square", "triangular", "kagome"] = "square"
    sign_rule: Literal["none", "marshall", "120"] = "none"

    def __post_init__(self) -> None:
        fitting = "120" if self.facts.is_hexagonal else "marshall"
        cause = f"a {self.lattice} lattice takes '{fitting}' or 'none'"
        require(self.sign_rule in ("none", fitting), "sign_rule", cause)
        self._check(1 if self.lattice == "chain" else 2)
        if self.lattice == "triangular" and self.periodic:
            require(min(self.size) >= 3, "size", "a periodic triangular lattice needs sides of 3 or more")
        if self.sign_rule == "120":
            fits = self.lattice == "kagome" or not self.periodic or all(side % 3 == 0 for side in self.size)
            cause = "needs three sublattices, so every periodic side must be a multiple of 3"
            require(fits, "sign_rule", f"the 120 degree rule {cause}")
            require(self.sector != "full", "sector", "the 120 degree rule needs 'zero' or another total Sz")

    @property
    def n_spins(self) -> int:
        return math.prod(self.size) * (3 if self.lattice == "kagome" else 1)

    @property
    def facts(self) -> Facts:
        return super().facts._replace(
            is_grid=self.lattice != "kagome",
            is_hexagonal=self.lattice in ("triangular", "kagome"),
            sign_rule=self.sign_rule,
        )


@dataclass(frozen=True)
class ShastrySutherland(_Spins):
    builder = "shastry_sutherland"
    j_dimer: float = 0.8

    def __post_init__(self) -> None:
        self._check(2)
        require(all(side % 2 == 0 for side in self.size), "size", "both sides must be even to fit the dimers")

    @property
    def facts(self) -> Facts:
        return super().facts._replace(period=2)


@dataclass(frozen=True)
class Hubbard(SystemSettings):
    size: tuple[Several, ...]
    electrons: tuple[Count, ...]
    u: float = 8.0
    t: float = 1.0
    periodic: bool = True
    t_prime: float = 0.0
    v: float = 0.0
    v_prime: float = 0.0
    last_side: Literal["same", "open", "antiperiodic"] = "same"  # as `periodic` makes the others

    def __post_init__(self) -> None:
        require(len(self.size) in (1, 2), "size", "must be [L] or [Lx, Ly]")
        require(len(self.electrons) == 2, "electrons", "must be [up, down]")
        sites = math.prod(self.size)
        require(max(self.electrons) < sites, "electrons", f"each spin needs fewer than the {sites} sites")
        require(self.periodic or self.last_side == "same", "last_side", "is for a periodic lattice")
        is_long = self.last_side != "antiperiodic" or self.size[-1] > 4 - 2 * (len(self.size) == 2)
        require(is_long, "last_side", "is too short to tell the bonds across it from the others")

    @property
    def facts(self) -> Facts:
        up, down = self.electrons
        facts = Facts(
            self.size,
            self.periodic and self.last_side == "same",
            can_invert_spins=up == down,
            reference_revision=2,
        )
        return facts._replace(electrons=self.electrons, hopping=self.t, lowest_spin=abs(up - down) / 2)

    def build(self) -> "System":
        keys = asdict(self)
        return resolve_name("srlab.physics.fermions:hubbard")(keys.pop("size"), **keys)


@dataclass(frozen=True)
class Tv(SystemSettings):
    size: tuple[Several, ...]
    fermions: Count
    v: float = 1.0
    t: float = 1.0
    periodic: bool = True

    def __post_init__(self) -> None:
        require(len(self.size) in (1, 2), "size", "must be [L] or [Lx, Ly]")
        sites = math.prod(self.size)
        require(self.fermions < sites, "fermions", f"must be fewer than the {sites} sites")

    @property
    def facts(self) -> Facts:
        return Facts(self.size, self.periodic, electrons=(self.fermions,), hopping=self.t)

    def build(self) -> "System":
        return resolve_name("srlab.physics.fermions:tv")(
            self.size, self.fermions, self.v, self.t, self.periodic
        )


@dataclass(frozen=True)
class SystemFactory(Factory, SystemSettings):
    @property
    def facts(self) -> Facts:
        return Facts()

    def build(self) -> "System":
        return resolve_name("srlab.physics.system:system_with")(self.call("system"))

    def check_built(self, system: "System") -> None:
        if cause := resolve_name("srlab.physics.operators:flaw")(system.hamiltonian):
            raise SettingError("system.factory", f"the operator of '{self.factory}' {cause}")


@dataclass(frozen=True)
class Varbench:
    """It becomes the built-in system that it names, so nothing that runs can depend on the name."""

    problem: str
    sector: Literal["zero", "full"] | int | float | None = None

    def __post_init__(self) -> None:
        self.stands_for()

    def stands_for(self) -> dict[str, Any]:
        return varbench.section_of(self.problem, "problem") | (
            {} if self.sector is None else {"sector": self.sector}
        )


def problem_of(system: SystemSettings) -> varbench.Problem | None:
    """The problem of VarBench's that has this Hamiltonian, in a space that holds its ground state."""
    is_whole = getattr(system, "sector", "zero") in ("zero", "full")
    return _by_operator().get(system.operator()) if is_whole else None


@cache
def _by_operator() -> dict[SystemSettings, varbench.Problem]:
    return {
        build(SystemSection, {"name": "varbench", "problem": name}).operator(): varbench.problems()[name]
        for name in varbench.buildable()
    }


_SYSTEMS: dict[str, type] = {
    "tfim": Tfim,
    "heisenberg": Heisenberg,
    "j1j2": J1J2,
    "shastry_sutherland": ShastrySutherland,
    "hubbard": Hubbard,
    "tv": Tv,
    "varbench": Varbench,
    "factory": SystemFactory,
}
SystemSection = Annotated[SystemSettings, Choice(_SYSTEMS)]
