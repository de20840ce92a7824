"""Exact population quantities of an enumerable system: SR's regression over the whole Born distribution."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float, Inexact, Real

from srlab.compute.devices import to_host
from srlab.physics.system import System
from srlab.regression.backends import Host
from srlab.regression.centring import centred, channels
from srlab.regression.ridge import Regression, Resources
from srlab.sampling.statistics import standard_error
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes

CUTOFF = 1e-12  # of the largest eigenvalue of S


def state_vector(
    psi: Wavefunction, states: Real[np.ndarray, "states sites"]
) -> Inexact[np.ndarray, "states"]:
    """Normalised, in double precision."""
    logs = log_amplitudes(psi.in_double().tabulated(len(states)), states)
    vector = np.exp(logs - logs.real.max())
    return vector / np.linalg.norm(vector)


def infidelity(a: Inexact[np.ndarray, "states"], b: Inexact[np.ndarray, "states"]) -> float:
    """1 - |<a|b>|^2 of normalised vectors, without the cancellation of that form."""
    return float(np.linalg.norm(b - np.vdot(a, b) * a) ** 2)


class Population:
    """The target is `scale` * H_loc,c. With `amplitude`, only Re log psi and Re H_loc enter.

    S and g are summed in blocks that fit `budget`. Eigenvalues of S under
    `cutoff` * max(the largest, `cutoff_floor`) are left out of its pseudo-inverse.
    """

    def __init__(
        self,
        psi: Wavefunction,
        system: System,
        budget: int,
        *,
        amplitude: bool = False,
        scale: float = 1.0,
        cutoff: float = CUTOFF,
        cutoff_floor: float = 0.0,
    ) -> None:
        states = to_host(system.hilbert.all_states())
        vector = state_vector(psi, states)
        support = np.abs(vector) ** 2 > 1e-100
        self.states, self.probabilities = states[support], np.abs(vector[support]) ** 2
        local_energies = (system.sparse @ vector)[support] / vector[support]
        self.energy = float((self.probabilities @ local_energies).real)
        self.psi = psi.replace(is_complex=False) if amplitude else psi
        self.cutoff, self.cutoff_floor, self._budget = cutoff, cutoff_floor, budget
        self.values = scale * channels(local_energies, self.psi.is_complex)
        self.problem = self._regression(np.arange(len(self.states)), self.probabilities)
        self.target_variance = float(self.probabilities @ (self.centred(self.values) ** 2).sum(axis=1))

    def centred(self, values: Float[np.ndarray, "states *rest"]) -> Float[np.ndarray, "states *rest"]:
        return centred(values, 1, self.probabilities)

    @property
    def qgt(self) -> Float[np.ndarray, "P P"]:
        """S."""
        return self.problem.symmetric(of_rows=False)

    @cached_property
    def force(self) -> Float[np.ndarray, "P"]:
        """g."""
        return self.problem.features.pull_back(self.problem.target[:, None])[0]

    @cached_property
    def _modes(self) -> tuple[Float[np.ndarray, "modes"], Float[np.ndarray, "modes"]]:
        """Eigenvalues s_i of S, and the part of the target along each: sqrt(s_i) beta_i."""
        values, vectors = self.problem.diagonalise()
        if self.problem.in_sample_space:
            return values, vectors.T @ self.problem.target
        return values, vectors.T @ self.force / np.sqrt(np.where(values > 0, values, np.inf))

    def _kept(self, cutoff: float | None = None) -> np.ndarray:
        values = self._modes[0]
        return values > (self.cutoff if cutoff is None else cutoff) * max(values.max(), self.cutoff_floor)

    @cached_property
    def optimum(self) -> Float[np.ndarray, "P"]:
        """delta* = pinv(S) g."""
        (values, parts), kept = self._modes, self._kept()
        vectors, inverse = self.problem.diagonalise().vectors, 1 / np.where(kept, values, np.inf)
        if self.problem.in_sample_space:
            return self.problem.features.pull_back(vectors @ (parts * inverse)[:, None])[0]
        return vectors @ (parts * np.sqrt(inverse))

    def gap_variance(self, cutoff: float | None = None) -> float:
        """The part of the target's variance that no tangent direction explains."""
        return max(0.0, self.target_variance - float((self._modes[1][self._kept(cutoff)] ** 2).sum()))

    def squared_norms(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "m"]:
        """|update|_S^2 of each."""
        return (self.problem.features.predict(updates) ** 2).sum(axis=0)

    def predictions(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "states channels m"]:
        """O_c . update on every state."""
        return (
            self.problem.rows.expand(self.problem.features.predict(updates))
            / np.sqrt(self.probabilities)[:, None, None]
        )

    def resample(self, n_samples: int, rng: np.random.Generator) -> Regression:
        """The regression on an independent batch from the exact Born distribution."""
        return self._regression(rng.choice(len(self.states), n_samples, p=self.probabilities), None)

    def excess_risk(self, updates: Float[np.ndarray, "m P"]) -> dict[str, float]:
        """Mean |update - delta*|_S^2 over independent updates, split into bias and variance."""
        errors = self.problem.features.predict(updates - self.optimum)
        risks = (errors**2).sum(axis=0)
        variance = errors.var(axis=1, ddof=1).sum() if len(updates) > 1 else np.nan
        return {
            "risk": float(risks.mean()),
            "risk_se": standard_error(risks),
            "bias": float(risks.mean() - variance),  # unbiased, so noise can take it below zero
            "variance": float(variance),
        }

    def spectral_proxy(
        self, shifts: Sequence[float], n_samples: int
    ) -> tuple[Float[np.ndarray, "shifts"], Float[np.ndarray, "shifts"]]:
        """The paper's shrinkage bias and gap variance terms, at each shift."""
        values, parts = (array[self._kept()] for array in self._modes)
        passed = values / (values + np.asarray(shifts)[:, None])
        per_channel = self.gap_variance() / self.psi.n_channels
        return ((1 - passed) ** 2) @ parts**2, per_channel / n_samples * (passed**2).sum(axis=1)

    def _regression(self, index: np.ndarray, probabilities: np.ndarray | None) -> Regression:
        resources = Resources(self._budget, Host())
        return Regression(self.psi, self.states[index], self.values[index], resources, 1, probabilities)
