"""What a Hamiltonian's matrix elements say: in all its rows if they are few, and otherwise in random ones."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Bool, Inexact, Real

Rows = Real[np.ndarray, "rows sites"]
_ROWS, _ROWS_FOR_A_MEAN, _ROWS_FOR_A_WIDTH = 1024, 2**15, 128
_PAIRS = 8192  # elements whose mirror images are looked up
_ROUND_OFF = 1e-6  # of the largest element; an operator may be in single precision


def inside(hilbert: nk.hilbert.DiscreteHilbert, x: Rows | jax.Array) -> Bool[jax.Array, " rows"]:
    """Whether each row meets the space's constraints."""
    if isinstance(hilbert, nk.hilbert.TensorHilbert):
        parts = jnp.split(x, np.cumsum([space.size for space in hilbert.subspaces])[:-1], axis=-1)
        return jnp.all(jnp.array(list(map(inside, hilbert.subspaces, parts))), axis=0)
    constraint = getattr(hilbert, "constraint", None)
    return jnp.ones(len(x), bool) if constraint is None else constraint(jnp.asarray(x))


def holds(hilbert: nk.hilbert.DiscreteHilbert, positions: Real[np.ndarray, "chains sites"]) -> bool:
    """Whether each row is one of its configurations."""
    if positions.shape[1] != hilbert.size:
        return False
    if not all(np.isin(column, hilbert.states_at_index(i)).all() for i, column in enumerate(positions.T)):
        return False
    return bool(np.all(inside(hilbert, positions)))


def some_states(hilbert: nk.hilbert.DiscreteHilbert, n: int = _ROWS) -> Rows:
    if hilbert.is_indexable and hilbert.n_states <= n:
        return np.asarray(hilbert.all_states())
    return np.asarray(hilbert.random_state(jax.random.key(0), n))


def flaw(operator: nk.operator.DiscreteOperator) -> str | None:
    """Why it is no Hamiltonian on its space, if its rows show that."""
    rows, columns, elements = elements_of(operator, some_states(operator.hilbert))
    if not np.all(inside(operator.hilbert, columns)):
        return f"has a term that leads out of its space, {operator.hilbert}"
    chosen = np.random.default_rng(0).permutation(len(elements))[:_PAIRS]
    for some in np.array_split(chosen, len(chosen) // _ROWS + 1) if len(chosen) else ():
        there, back = (
            between(operator, rows[some], columns[some]),
            between(operator, columns[some], rows[some]),
        )
        if np.abs(there - back.conj()).max() > _ROUND_OFF * np.abs(elements).max():
            return "is not Hermitian"
    return None


def share_against_positive(operator: nk.operator.DiscreteOperator) -> float:
    """The share of its off-diagonal weight that asks for a sign or a phase. At 0 the ground state is positive."""
    rows, columns, elements = elements_of(operator, some_states(operator.hilbert))
    is_move = (rows != columns).any(axis=-1)
    pairs = np.unique(np.c_[rows, columns][is_move], axis=0, return_inverse=True)[1].ravel()
    moves = np.zeros(len(pairs), complex)
    np.add.at(moves, pairs, elements[is_move])  # several terms may give one element
    against, weight = (np.abs(moves) + moves.real).sum() / 2, np.abs(moves).sum()
    return float(against / weight) if against > _ROUND_OFF * weight else 0.0


def mean_diagonal(operator: nk.operator.DiscreteOperator) -> float:
    """The energy at infinite temperature. As in VarBench, spins take every magnetisation."""
    hilbert = operator.hilbert
    if isinstance(hilbert, nk.hilbert.Spin) and hilbert.constrained:
        hilbert = nk.hilbert.Spin((hilbert.local_size - 1) / 2, hilbert.size)
    states = some_states(hilbert, _ROWS_FOR_A_MEAN)
    blocks = np.array_split(states, -(-len(states) // _ROWS))
    return float(np.concatenate([between(operator, block, block) for block in blocks]).real.mean())


def width_at_infinite_temperature(operator: nk.operator.DiscreteOperator) -> float:
    """The standard deviation of its spectrum, roughly."""
    states = some_states(operator.hilbert, _ROWS_FOR_A_WIDTH)
    columns, elements = map(np.asarray, operator.get_conn_padded(states))
    stays = (columns == states[:, None]).all(axis=-1)
    return float(
        np.sqrt((abs(elements * ~stays) ** 2).sum(axis=1).mean() + (elements * stays).sum(axis=1).var())
    )


def elements_of(
    operator: nk.operator.DiscreteOperator, states: Rows
) -> tuple[Rows, Rows, Inexact[np.ndarray, " n"]]:
    """The row, the column and the value of each that is not zero."""
    columns, elements = map(np.asarray, operator.get_conn_padded(states))
    return states[np.nonzero(elements)[0]], columns[elements != 0], elements[elements != 0]


def between(
    operator: nk.operator.DiscreteOperator, rows: Rows, columns: Rows
) -> Inexact[np.ndarray, " rows"]:
    connected, elements = map(np.asarray, operator.get_conn_padded(rows))
    return (elements * (connected == columns[:, None]).all(axis=-1)).sum(axis=-1)
