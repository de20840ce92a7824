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
from srlab.sampling.wavefunction import Wavefunction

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
    operators = (hamiltonian,) if field_term is None else (hamiltonian, field_term)
    n_blocks = -(-len(inputs) // _block_rows(psi))
    size = -(-len(inputs) // n_blocks)
    of_block = _evaluator(psi, operators, inputs[:1])
    # Wait for each: with dozens of computations queued, XLA's CPU collectives can deadlock.
    blocks = [to_host(of_block(block)) for block in np.split(pad_rows(inputs, n_blocks * size), n_blocks)]
    energies = np.concatenate(blocks)[: len(inputs)]
    if (psi.table is not None or psi.exchanges) and not np.isfinite(energies).all():
        # The operator may lead out of the tabulated sector, and exchanges give up near a node.
        return local_energies(psi.replace(table=None, exchanges=None), inputs, hamiltonian, field_term)
    return energies.astype(np.promote_types(energies.dtype, float))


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


def _sum_connections(psi: Wavefunction, inputs: Inputs, connected: Connected, elements: Elements) -> Energies:
    spins = inputs[:, None, : connected.shape[-1]].astype(connected.dtype)
    # Padding and diagonal elements need no forward pass.
    moved = (elements != 0) & (connected != spins).any(axis=-1)
    if psi.table is None and psi.exchanges:
        ratios = in_small_batches(_exchange_ratios, psi, spins, connected)
        return (elements * jnp.where(moved, ratios, 1)).sum(axis=1)
    targets = jnp.concatenate([spins, connected], axis=1)
    if psi.table is None:
        logs = _forward_where(psi, inputs, targets, jnp.pad(moved, ((0, 0), (1, 0)), constant_values=True))
    else:
        logs = psi.look_up(targets)
    logs = logs.astype(jnp.result_type(logs, elements))
    return (elements * jnp.exp(jnp.where(moved, logs[:, 1:] - logs[:, :1], 0))).sum(axis=1)


def _exchange_ratios(psi: Wavefunction, spins: Connected, connected: Connected) -> Elements:
    """NaN for a move that is not one exchange."""
    exchanges, falls, rises = psi.exchanges, connected < spins, connected > spins
    assert exchanges is not None
    swaps = jnp.stack([falls.argmax(axis=-1), rises.argmax(axis=-1)], axis=-1)
    ratios = jax.lax.map(lambda row: exchanges(psi.variables, *row), (spins[:, 0], swaps))
    return jnp.where((falls.sum(axis=-1) == 1) & (rises.sum(axis=-1) == 1), ratios, jnp.nan)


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
