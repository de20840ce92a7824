"""Matrix elements as moves of one particle, or exchanges of two spins."""

from collections.abc import Iterator

import netket as nk
import numba
import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from srlab.compute.devices import pad_rows
from srlab.physics.pairs.pairing import SPINS, Pairing

STAYS, OTHER = -1, -2
_ROWS = 128  # in one call, so that one shape is compiled
_CHANCES = 12  # the times that each move is expected to be allowed


def connections(
    operator: nk.operator.DiscreteOperator, x: Real[np.ndarray, "n width"]
) -> Iterator[tuple[slice, Real[np.ndarray, "rows m width"], Inexact[np.ndarray, "rows m"]]]:
    """A few rows at a time, with their connected configurations and matrix elements."""
    for first in range(0, len(x), _ROWS):
        rows = slice(first, first + _ROWS)
        found = operator.get_conn_padded(pad_rows(x[rows].astype(np.int8), _ROWS))
        connected, elements = (np.asarray(each)[: len(x[rows])] for each in found)
        yield rows, connected, elements


def is_complex(operator: nk.operator.DiscreteOperator, pairing: Pairing) -> bool:
    rows = connections(operator, pairing.random_states(_ROWS))
    return any(abs(elements.imag).max() > 1e-9 * abs(elements).max() for _, _, elements in rows)


def move_elements(
    operator: nk.operator.DiscreteOperator, pairing: Pairing
) -> Float[np.ndarray, "width width"]:
    """The mean real element of each move, without the sign of the fermions that it passes, from random rows."""
    rarest = min(count * (pairing.n_sites - count) or np.inf for count in pairing.counts) / pairing.n_sites**2
    x, width = pairing.random_states(_ROWS + int(_CHANCES / rarest)), pairing.width
    sums, passed = np.zeros((width, width)), np.cumsum(x > 0, axis=1)
    for rows, connected, elements in connections(operator, x):
        moves = classified(x[rows], connected, elements != 0, pairing.n_sites)
        owners, (source, target) = np.nonzero(moves >= 0)[0], np.divmod(moves[moves >= 0], width)
        between: np.ndarray = abs(passed[rows][owners, source] - passed[rows][owners, target]) - (
            source > target
        )
        signs = 1 if pairing.kind == SPINS else (-1) ** between
        np.add.at(sums, (source, target), signs * elements[moves >= 0].real)
    allowed = (x.T > 0) @ (1.0 * (x <= 0))
    return (sums + sums.T) / np.maximum(allowed + allowed.T, 1)


@numba.njit(nogil=True, cache=True)
def classified(
    x: Real[np.ndarray, "n width"],
    connected: Real[np.ndarray, "n m width"],
    is_used: np.ndarray,
    n_sites: int,
) -> Int[np.ndarray, "n m"]:
    """source * width + target, where one entry is emptied and one of the same species filled."""
    width, found = x.shape[1], np.full(is_used.shape, STAYS)
    for i in range(len(x)):
        for k in range(is_used.shape[1]):
            if is_used[i, k]:
                n_left = n_entered = source = target = 0
                for entry in range(width):
                    left, entered = connected[i, k, entry] < x[i, entry], connected[i, k, entry] > x[i, entry]
                    n_left, n_entered = n_left + left, n_entered + entered
                    source, target = source + left * entry, target + entered * entry
                if n_left == 1 and n_entered == 1 and source // n_sites == target // n_sites:
                    found[i, k] = source * width + target
                elif n_left or n_entered:
                    found[i, k] = OTHER
    return found
