"""What a caller of `srlab.load` says about the state that they want."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

from srlab.config.factory import Factory
from srlab.config.schema import Config
from srlab.config.systems import Tfim
from srlab.errors import require

if TYPE_CHECKING:
    import netket as nk

    from srlab.physics.networks.adapters import Model


@dataclass(frozen=True)
class Options:
    field: float | None
    trust: bool
    model: "Model | None"
    hamiltonian: "nk.operator.DiscreteOperator | None"
    state: "nk.vqs.VariationalState | None"

    def __post_init__(self) -> None:
        require(isinstance(self.trust, bool), "trust", f"must be True or False, not {self.trust!r}")
        is_number = isinstance(self.field, Real) and not isinstance(self.field, bool)
        require(self.field is None or is_number, "field", f"must be one real number, not {self.field!r}")

    def check(self, config: Config) -> None:
        """Refuses what was given and does not apply to this run."""
        if self.field is not None:
            require(config.system.facts.is_family, "field", "this run has one Hamiltonian, not a family")
            self.field_for(config)
        cause = "stands in for a system factory, and this run's system is built in"
        require(self.hamiltonian is None or isinstance(config.system, Factory), "hamiltonian", cause)

    def field_for(self, config: Config) -> float | None:
        """None unless the run is a family, which must have one."""
        if not isinstance(config.system, Tfim) or not config.system.facts.is_family:
            return None
        low, high = config.system.field
        trained = f"this run was trained on the fields from {low} to {high}"
        require(self.field is not None, "field", f"{trained}; pick one, as in load(..., field={low})")
        assert self.field is not None
        require(low <= self.field <= high, "field", f"{trained}, and {self.field} is not among them")
        return float(self.field)
