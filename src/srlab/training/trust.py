"""How far an evolution can be trusted, from what its fresh samples say of the last velocity."""

import netket as nk
import numpy as np
from flax import struct

# Errors that all pointed one way would give the distance squared. This is how much less is usual.
_CANCELLING = 6.0


class Trust(struct.PyTreeNode):
    """At the start of a step."""

    t: float
    residual: float = np.nan  # held out; the first step has no earlier velocity
    distance: float = 0.0  # the integral of its root over the time
    first_energy: float = np.nan
    first_error: float = np.nan

    def at(self, t: float, residual: float = np.nan) -> "Trust":
        """Where no residual is measured, the last one stands in."""
        known = [each for each in (self.residual, residual) if not np.isnan(each)]
        speed = np.sqrt(known).mean() if known else 0.0
        return self.replace(t=t, residual=residual, distance=self.distance + speed * (t - self.t))

    def starting_from(self, energy: nk.stats.Stats) -> "Trust":
        if not np.isnan(self.first_energy):
            return self
        return self.replace(first_energy=float(energy.mean.real), first_error=float(energy.error_of_mean))

    @property
    def infidelity(self) -> float:
        return float(-np.expm1(-(self.distance**2) / _CANCELLING))

    def drift(self, energy: nk.stats.Stats) -> nk.stats.Stats:
        error = np.hypot(energy.error_of_mean, self.first_error)
        return nk.stats.Stats(float(energy.mean.real) - self.first_energy, error)
