"""A hash of an operator's own terms. Their order, the operator's backend and round-off do not count."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress

import jax
import netket as nk
import numpy as np
from scipy.sparse import coo_array

from srlab.physics.operators import some_states
from srlab.store.formats import fingerprint

_BITS = 36  # of each number's 53


def terms_digest(operator: nk.operator.AbstractOperator) -> str | None:
    """None unless it is one of NetKet's own kinds, which list their terms."""
    if not type(operator).__module__.startswith("netket."):
        return None
    with suppress(AttributeError, TypeError):  # NetKet cannot convert an Ising model without a field
        operator = operator.to_local_operator()
    if hasattr(operator, "acting_on"):
        terms = [
            _local(sites, matrix)
            for sites, matrix in zip(operator.acting_on, operator.operators, strict=True)
        ]
        terms = [*filter(None, terms), _numbers([operator.constant])]
    elif hasattr(operator, "weights"):  # of products of Pauli or of fermionic operators
        products = operator.terms if hasattr(operator, "terms") else operator.operators
        terms = [
            f"{np.asarray(p).tolist()} {_numbers([w])}"
            for p, w in zip(products, operator.weights, strict=True)
        ]
    else:
        return None
    return fingerprint([space_of(operator.hilbert), sorted(terms)])


def content_digest(operator: nk.operator.DiscreteOperator) -> str:
    """The same under any release of NetKet or Python. An operator that lists no terms is told by some rows."""
    if found := terms_digest(operator):
        return found
    rows = some_states(operator.hilbert)
    random = np.random.RandomState(0)  # a stream that NumPy never changes
    columns, elements = map(np.asarray, operator.get_conn_padded(rows))
    angles = columns @ random.uniform(0, 2 * np.pi, rows.shape[1]) + random.uniform(
        0, 2 * np.pi, (len(rows), 1)
    )
    return fingerprint([space_of(operator.hilbert), f"{np.sum(elements * np.exp(1j * angles)):.8e}"])


def space_of(hilbert: nk.hilbert.AbstractHilbert) -> list[object]:
    """A constraint of the user's own counts by the states that it allows."""
    if not isinstance(hilbert, nk.hilbert.DiscreteHilbert):
        return [repr(hilbert)]
    if isinstance(hilbert, nk.hilbert.TensorHilbert):
        return list(map(space_of, hilbert.subspaces))
    constraint = getattr(hilbert, "constraint", None)
    totals = getattr(constraint, "sum_value", getattr(constraint, "sum_values", None))
    if constraint is not None and totals is None:
        states = np.asarray(hilbert.local_states)[
            np.random.RandomState(0).randint(0, hilbert.shape, (4096, hilbert.size))
        ]
        totals = _numbers(jax.device_get(constraint(states)))
    is_fermionic = isinstance(hilbert, nk.hilbert.SpinOrbitalFermions)
    return [
        hilbert.size,
        _numbers(hilbert.states_at_index(0)),
        str(np.asarray(totals).tolist()),
        is_fermionic,
    ]


def _local(sites: Iterable[int], matrix: object) -> str:
    entries = coo_array(np.asarray(matrix) if isinstance(matrix, jax.Array) else matrix)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    places = _numbers(np.concatenate([entries.row, entries.col]))
    return f"{list(map(int, sites))} {places} {_numbers(entries.data)}" if entries.nnz else ""


def _numbers(values: Iterable[object]) -> str:
    mantissas, exponents = np.frexp(np.array(values, complex).view(float))
    rounded = np.ldexp(np.round(mantissas * 2**_BITS), exponents - _BITS) + 0.0  # which has no -0
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
