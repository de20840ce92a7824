"""A cheap stand-in for |psi|^2, with a field on each site and a coupling for each pair, and walks under it.

Sites have two values, here the signs s. Then log q(s) = sum_i h_i s_i + sum_(i<j) J_ij s_i s_j.
"""

from dataclasses import dataclass

import numba
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve

Signs = Int[np.ndarray, "chains sites"]
PerChain = Float[np.ndarray, " chains"]
Weights = Float[np.ndarray, " classes"]
Classes = Int[np.ndarray, "sites sites"]

_SHORTEST, _LONGEST = 0.2, 25  # walks, in moves a site; the short ones free a chain where the fit is poor
_RIDGE = 0.02  # of the kernel's mean diagonal
_MOST_ROWS = 256


@dataclass(frozen=True, eq=False)
class Guide:
    """Couplings of one class share a weight, and so do fields, whose classes are on the diagonal."""

    classes: Classes
    moves: Int[np.ndarray, "moves 2"]  # two sites to swap, or one site twice to flip it

    @classmethod
    def under(cls, group: Int[np.ndarray, "elements sites"], moves: Int[np.ndarray, "moves 2"]) -> "Guide":
        """With a class for each orbit of these permutations."""
        n = group.shape[1]
        lowest = np.full((n, n), n * n)
        for image in group:
            lowest = np.minimum(lowest, n * np.minimum.outer(image, image) + np.maximum.outer(image, image))
        return cls(np.unique(lowest, return_inverse=True)[1].reshape(n, n), moves)

    @property
    def flat(self) -> Weights:
        return np.zeros(self.classes.max() + 1)

    def walk(self, weights: Weights, signs: Signs, rng: np.random.Generator) -> tuple[Signs, PerChain]:
        """The ends of Metropolis walks of random lengths, which are reversible under q, and the change of log q."""
        lengths = signs.shape[1] * np.exp(rng.uniform(np.log(_SHORTEST), np.log(_LONGEST), len(signs)))
        ends = signs.copy()
        return ends, _walk(ends, weights[self.classes], self.moves, np.ceil(lengths).astype(int), rng)

    def correction(self, weights: Weights, signs: Signs, logs: PerChain) -> Weights:
        """The change of the weights that fits log q to `logs`, up to a constant."""
        rows = np.flatnonzero(np.isfinite(logs))
        rows = rows[:: max(1, -(-len(rows) // _MOST_ROWS))]
        features = _features(signs[rows], self.classes, len(weights))
        if not (features != features[:1]).any():
            return self.flat
        features -= features.mean(axis=0)
        misfit = logs[rows] - features @ weights
        misfit -= np.median(misfit)
        limit = 4 * np.median(abs(misfit))  # log psi has no floor near a node
        kernel = features @ features.T
        kernel += _RIDGE * kernel.diagonal().mean() * np.eye(len(rows))
        return features.T @ solve(kernel, misfit.clip(-limit, limit), assume_a="pos")


@numba.njit
def _features(signs: Signs, classes: Classes, n_classes: int) -> Float[np.ndarray, "chains classes"]:
    features = np.zeros((len(signs), n_classes))
    for chain in range(len(signs)):
        for i in range(len(classes)):
            features[chain, classes[i, i]] += signs[chain, i]
            for j in range(i):
                features[chain, classes[i, j]] += signs[chain, i] * signs[chain, j]
    return features


@numba.njit
def _walk(
    signs: Signs,
    couplings: Float[np.ndarray, "sites sites"],
    moves: Int[np.ndarray, "moves 2"],
    lengths: Int[np.ndarray, " chains"],
    rng: np.random.Generator,
) -> PerChain:
    """In place. `couplings` loses its diagonal, which holds the fields."""
    n = len(couplings)
    changes, fields, felt = np.zeros(len(signs)), np.zeros(n), np.zeros(n)
    for i in range(n):
        fields[i], couplings[i, i] = couplings[i, i], 0
    for chain in range(len(signs)):
        s = signs[chain]
        for k in range(n):
            felt[k] = fields[k]
        for i in range(n):
            for k in range(n):
                felt[k] += s[i] * couplings[i, k]
        for _ in range(lengths[chain]):
            move = int(rng.random() * len(moves))
            i, j = moves[move, 0], moves[move, 1]
            if i != j and s[i] == s[j]:
                continue
            second = 0 if i == j else s[j]
            change = -2 * (s[i] * felt[i] + second * felt[j]) + 4 * s[i] * second * couplings[i, j]
            if change < 0 and rng.standard_exponential() < -change:
                continue
            first = s[i]
            for k in range(n):
                felt[k] -= 2 * (first * couplings[i, k] + second * couplings[j, k])
            s[i], s[j] = -s[i], -s[j]
            changes[chain] += change
    return changes
