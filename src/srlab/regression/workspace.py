"""The regressions at one point in parameter space, kept within one memory budget."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from srlab.regression.own_solver import OwnSolver
from srlab.regression.ridge import Regression, Resources


@dataclass(frozen=True)
class Workspace(Resources):
    """With `keeps_spectra`, each regression that is solved is diagonalised, once for all the rules that follow."""

    solver: OwnSolver | None = None
    keeps_spectra: bool = False
    regressions: dict[Hashable, Regression] = field(default_factory=dict)

    def make_room(self, wanted: Regression) -> None:
        """For its Jacobian, its kernel and one factor."""
        others = [each for each in self.regressions.values() if each is not wanted]
        kept = sum(each.held_bytes + each.footprint.kernel for each in others)
        is_full = kept + wanted.footprint.jacobian > wanted.footprint.room
        for regression in others:
            regression.factorisation = None
            if is_full:
                regression.release()
            if is_full and not self.keeps_spectra:
                regression.spectrum = None
        if self.keeps_spectra:
            wanted.diagonalise()

    @property
    def n_solves(self) -> int:
        return sum(regression.n_solves for regression in self.regressions.values())

    @property
    def fell_back(self) -> bool:
        return any(regression.fell_back for regression in self.regressions.values())
