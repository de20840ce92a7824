"""The algebra of one dense layer's Jacobian, J[n, c, i, j] = sum over t of x[n, t, i] d[n, c, t, j].

Its kernel is a sum of elementwise products (x x^T) * (d d^T): Novak, Sohl-Dickstein and Schoenholz,
arXiv:2206.08720. Every function takes NumPy's arrays or JAX's.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Generic, NamedTuple

from jaxtyping import Float

from srlab.regression.centring import Values, row_contrasts


class Factors(NamedTuple, Generic[Values]):
    x: Float[Values, "n terms d_in"]
    d: Float[Values, "n channels terms d_out"]


def of_samples(factors: Factors[Values], which: slice) -> Factors[Values]:
    return Factors(factors.x[which], factors.d[which])


def term_pairs(
    left: Factors[Values], right: Factors[Values]
) -> Iterator[tuple[Factors[Values], Factors[Values]]]:
    """Single terms, whose kernels add up to that of the layer."""
    for s, t in product(range(left.x.shape[1]), repeat=2):
        yield _term(left, s), _term(right, t)


def _term(factors: Factors[Values], t: int) -> Factors[Values]:
    return Factors(factors.x[:, t : t + 1], factors.d[:, :, t : t + 1])


def term_kernel(left: Factors[Values], right: Factors[Values]) -> Float[Values, "n channels m channels"]:
    """J_left J_right^T, for single terms."""
    width = left.d.shape[-1]
    kernel = left.d.reshape(-1, width) @ right.d.reshape(-1, width).T
    kernel = kernel.reshape(*left.d.shape[:2], *right.d.shape[:2])
    kernel *= (left.x[:, 0] @ right.x[:, 0].T)[:, None, :, None]
    return kernel


def centred_kernel(
    kernel: Float[Values, "n channels n channels"], weights: Float[Values, " group"]
) -> Float[Values, "rows rows"]:
    """Contrasts on both sides. It overwrites a NumPy input."""
    n, channels = kernel.shape[:2]
    half = row_contrasts(kernel.reshape(n, channels, -1), weights)
    return row_contrasts(half.T.reshape(n, channels, -1), weights)


def squared_norms(factors: Factors[Values]) -> Float[Values, " n"]:
    """Of each sample's terms, before anything cancels between them or in centring."""
    return ((factors.x**2).sum(axis=2) * (factors.d**2).sum(axis=(1, 3))).sum(axis=1)


def columns(
    factors: Factors[Values], scales: Float[Values, "d_in d_out"], weights: Float[Values, " group"]
) -> Float[Values, "rows d_in*d_out"]:
    """The centred Jacobian itself, with a factor on each column."""
    x, d = factors
    block = x[:, None, 0, :, None] * d[:, :, 0, None, :]
    for t in range(1, x.shape[1]):
        block += x[:, None, t, :, None] * d[:, :, t, None, :]
    block *= scales
    return row_contrasts(block.reshape(*d.shape[:2], -1), weights)


def predict(
    layers: Sequence[Factors[Values]], updates: Sequence[Float[Values, "d_in d_out"]]
) -> Float[Values, "n channels"]:
    """The sum over layers of J . update."""
    parts = []
    for (x, d), update in zip(layers, updates, strict=True):
        change = (x.reshape(-1, x.shape[-1]) @ update).reshape(len(x), -1, 1)
        parts.append((d.reshape(*d.shape[:2], -1) @ change)[..., 0])
    return sum(parts[1:], parts[0])


def pull_back(
    factors: Factors[Values], coefficients: Float[Values, "n channels"]
) -> Float[Values, "d_in d_out"]:
    """J^T . coefficients."""
    x, d = factors
    weighted = coefficients[:, None] @ d.reshape(*d.shape[:2], -1)
    return x.reshape(-1, x.shape[-1]).T @ weighted.reshape(-1, d.shape[-1])
