"""E_loc(x) = sum over x' of <x|H|x'> psi(x') / psi(x), for any discrete NetKet operator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Bool, Inexact, Real

from srlab.compute.cores import bound
from srlab.compute.devices import Array, on_each_device, pad_rows, to_host
from srlab.compute.hardware import on_cpu
from srlab.compute.lapack import in_small_batches
from srlab.compute.precision import true_float32
from srlab.errors import InputError
from srlab.physics.networks.local_updates import changes
from srlab.sampling.wavefunction import Wavefunction, log_psi

Operators = tuple[nk.operator.DiscreteOperator, ...]
Inputs = Real[jax.Array, "n inputs"]
Connected = Real[jax.Array, "n m sites"]
Elements = Inexact[jax.Array, "n m"]
Energies = Inexact[jax.Array, " n"]


def local_energies(
    psi: Wavefunction,
    inputs: Real[np.ndarray, "n inputs"],
    hamiltonian: nk.operator.DiscreteOperator,
    field_term: nk.operator.DiscreteOperator | None = None,
) -> Inexact[np.ndarray, " n"]:
    """With a `field_term`, H = hamiltonian + (last input) * field_term."""
    if psi.kernel:
        energies = psi.on_kernel().local_energies(inputs, hamiltonian)
        return energies if psi.is_complex or np.dtype(hamiltonian.dtype).kind == "c" else energies.real
    operators = (hamiltonian,) if field_term is None else (hamiltonian, field_term)
    n_blocks = -(-len(inputs) // _block_rows(psi))
    size = -(-len(inputs) // n_blocks)
    of_block = _evaluator(psi, operators, inputs[:1])
    # Wait for each: with dozens of computations queued, XLA's CPU collectives can deadlock.
    blocks = [to_host(of_block(block)) for block in np.split(pad_rows(inputs, n_blocks * size), n_blocks)]
    energies = np.concatenate(blocks)[: len(inputs)]
    if (psi.table is not None or psi.updates) and not np.isfinite(energies).all():
        # The operator may lead out of the tabulated sector, and local updates may give up.
        return local_energies(psi.replace(table=None, updates=None), inputs, hamiltonian, field_term)
    return energies.astype(np.promote_types(energies.dtype, float))


def local_terms(
    psi: Wavefunction, inputs: np.ndarray, connected: np.ndarray, elements: np.ndarray
) -> np.ndarray:
    """Each element times psi(x') / psi(x), before any sum. Every x' with an element must lie in the space."""
    if psi.kernel:
        return psi.on_kernel().local_terms(inputs, connected, elements)
    n_blocks = -(-len(inputs) // _block_rows(psi))
    padded = [pad_rows(rows, len(rows) + -len(rows) % n_blocks) for rows in (inputs, connected, elements)]
    compute = bound(_terms_of, psi.cores, psi)
    blocks = [
        to_host(compute(*block)) for block in zip(*(np.split(rows, n_blocks) for rows in padded), strict=True)
    ]
    terms = np.concatenate(blocks)[: len(inputs)]
    if psi.updates and not np.isfinite(terms).all():
        return local_terms(psi.replace(updates=None), inputs, connected, elements)
    return terms


def _evaluator(
    psi: Wavefunction, operators: Operators, example: Real[np.ndarray, "n inputs"]
) -> Callable[[np.ndarray], Energies]:
    if not isinstance(operators[0], nk.operator.DiscreteJaxOperator):
        compute = bound(_from_connections, psi.cores, psi)
        return lambda block: compute(block, *_connections(operators, block))
    if psi.cores > 1:  # a table that an operator builds on first use belongs on JAX's own device
        _traced_connections.eval_shape(operators, example)
    return bound(_from_operators, psi.cores, psi, operators)


def _block_rows(psi: Wavefunction) -> int:
    """Samples whose connected configurations are held at once."""
    return psi.n_shares * (512 if on_cpu() else 4096)


def _connections(operators: Operators, inputs: Real[Array, "n inputs"]) -> tuple[Connected, Elements]:
    """Connected configurations and their matrix elements."""
    if len(operators) == 1:
        return operators[0].get_conn_padded(inputs)
    spins, field = inputs[:, :-1].astype(jnp.int8), inputs[:, -1:]
    (fixed, elements), (scaled, per_field) = (op.get_conn_padded(spins) for op in operators)
    return jnp.concatenate([fixed, scaled], axis=1), jnp.concatenate([elements, field * per_field], axis=1)


_traced_connections = jax.jit(_connections)


@jax.jit
@true_float32()
def _from_operators(psi: Wavefunction, operators: Operators, inputs: Inputs) -> Energies:
    return _from_connections(psi, inputs, *_connections(operators, inputs))


@jax.jit
def _from_connections(
    psi: Wavefunction, inputs: Inputs, connected: Connected, elements: Elements
) -> Energies:
    return on_each_device(_sum_connections, psi, inputs, connected, elements)


@jax.jit
@true_float32()
def _terms_of(psi: Wavefunction, inputs: Inputs, connected: Connected, elements: Elements) -> Elements:
    return on_each_device(_terms, psi, inputs, connected, elements)


def _sum_connections(psi: Wavefunction, inputs: Inputs, connected: Connected, elements: Elements) -> Energies:
    return _terms(psi, inputs, connected, elements).sum(axis=1)


def _terms(psi: Wavefunction, inputs: Inputs, connected: Connected, elements: Elements) -> Elements:
    spins = inputs[:, None, : connected.shape[-1]].astype(connected.dtype)
    # Padding and diagonal elements need no forward pass.
    moved = (elements != 0) & (connected != spins).any(axis=-1)
    if psi.table is None and psi.updates:
        ratios = _updated_ratios(psi, inputs, connected)
        return elements * jnp.where(moved, ratios, 1)
    targets = jnp.concatenate([spins, connected], axis=1)
    if psi.table is None:
        logs = _forward_where(psi, inputs, targets, jnp.pad(moved, ((0, 0), (1, 0)), constant_values=True))
    else:
        logs = psi.look_up(targets)
    logs = logs.astype(jnp.result_type(logs, elements))
    return elements * jnp.exp(jnp.where(moved, logs[:, 1:] - logs[:, :1], 0))


def _updated_ratios(psi: Wavefunction, inputs: Inputs, connected: Connected) -> Elements:
    """NaN for a move of too many sites."""
    updates = psi.updates
    assert updates is not None

    def of_chunk(rows: tuple[Inputs, Connected]) -> Elements:
        x, moved = rows
        sites, values, count = changes(x[:, None], moved.astype(x.dtype), updates.n_changed)
        logs, memory = updates.remember(psi.variables, x)
        ratios = updates.ratios(psi.variables, memory, x, sites, values).astype(logs.dtype)
        return jnp.where(count <= updates.n_changed, ratios, jnp.nan)

    size = min(len(inputs), max(1, psi.chunk // 8))
    padded = [pad_rows(rows, len(rows) + -len(rows) % size) for rows in (inputs, connected)]
    ratios = jax.lax.map(of_chunk, tuple(rows.reshape(-1, size, *rows.shape[1:]) for rows in padded))
    return jax.lax.collapse(ratios, 0, 2)[: len(inputs)]


def check_local_updates(
    psi: Wavefunction, inputs: Real[np.ndarray, "n sites"], hamiltonian: nk.operator.DiscreteOperator
) -> None:
    """Holds a model's local updates to its own log psi, on a few of the Hamiltonian's moves."""
    x = inputs[:: max(1, len(inputs) // 4)][:4]
    connected = to_host(hamiltonian.get_conn_padded(x)[0]).astype(x.dtype)
    is_moved = (connected != x[:, None]).any(axis=-1)
    moved = connected[np.arange(len(x)), is_moved.argmax(axis=1)]
    found = _compared_updates(psi.bare(), x, moved)
    for method, (updated, whole) in jax.tree.map(to_host, found).items():
        # Near a node both lose digits, so one sample alone proves nothing.
        if (np.abs(updated - whole) > psi.eps**0.25 * (np.abs(whole) + 1)).sum() > len(x) // 2:
            raise InputError(f"the model's local updates are wrong: `{method}` disagrees with its log psi")


@jax.jit
@true_float32()
def _compared_updates(psi: Wavefunction, x: Inputs, moved: Inputs) -> dict[str, tuple[jax.Array, jax.Array]]:
    updates, variables = psi.updates, psi.variables
    assert updates is not None
    before, after = log_psi(psi, x), log_psi(psi, moved)
    sites, values, count = changes(x, moved, updates.n_changed)
    ratio = jnp.where((count > 0) & (count <= updates.n_changed), jnp.exp(after - before), jnp.nan)
    logs, memory = in_small_batches(updates.remember, variables, x)
    there, moved_memory = updates.move(variables, memory, x, sites, values)
    back = updates.move(variables, moved_memory, moved, sites, jnp.take_along_axis(x, sites, axis=1))[0]
    return {
        "remember": (jnp.exp(logs - before), jnp.ones(len(x))),
        "move": (jnp.where(jnp.abs(there - ratio) > jnp.abs(1 / back - ratio), there, 1 / back), ratio),
        "ratios": (updates.ratios(variables, memory, x, sites[:, None], values[:, None])[:, 0], ratio),
    }


def _forward_where(
    psi: Wavefunction, inputs: Inputs, targets: Connected, wanted: Bool[jax.Array, "n m"]
) -> Inexact[jax.Array, "n m"]:
    """log psi of the wanted targets, packed into as few chunks as hold them."""
    n, m, sites = targets.shape
    chunk = min(psi.chunk, n * m)
    order = jnp.nonzero(wanted.ravel(), size=n * m + -(n * m) % chunk, fill_value=0)[0]

    def evaluate(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        index = jax.lax.dynamic_slice_in_dim(order, i * chunk, chunk)
        spins = targets.reshape(-1, sites)[index].astype(inputs.dtype)
        return index, psi.forward(jnp.concatenate([spins, inputs[:, sites:][index // m]], axis=1))

    def store(i: jax.Array, logs: jax.Array) -> jax.Array:
        index, values = evaluate(i)
        return logs.at[index].set(values)

    logs = jnp.zeros(n * m, jax.eval_shape(evaluate, 0)[1].dtype)
    return jax.lax.fori_loop(0, -(-wanted.sum() // chunk), store, logs).reshape(n, m)
