"""Keeping LAPACK's batches small enough that they cannot deadlock on a CPU.

jaxlib hands a large batch of matrices to XLA's threads, and waits for them on one of those threads. With a batch on
each device, all threads wait for ever. A small batch runs where it is called.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from srlab.compute import hardware
from srlab.compute.primitives import bind, equations
from srlab.compute.programs.tracing import Operation, Program, Read, type_of

Result = TypeVar("Result")

_MOST_WORK = 100_000  # half of what jaxlib gives one thread
# On one matrix, over the cube of its side.
_WORK = {
    **dict.fromkeys(["lu", "cholesky", "triangular_solve"], 1),
    **dict.fromkeys(["qr", "geqrf", "geqp3", "householder_product", "ormqr"], 32),
    **dict.fromkeys(["eigh", "eig", "svd", "schur", "hessenberg"], 32),
}


def in_small_batches(function: Callable[..., Result], *arguments: object) -> Result:
    """Inside jit: the function's result. On a CPU, every large batch in it is taken in pieces."""
    if not hardware.on_cpu():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(traced))


def _run(body: ClosedJaxpr, *leaves: jax.Array) -> list[jax.Array]:
    return Program.flattened(body, stays_whole=lambda _: True).run(leaves, _evaluate)


def _evaluate(operation: Operation, read: Read) -> Sequence[jax.Array]:
    size = _piece(operation.equation)
    if size is None:
        return operation.retraced(_has_large_batch, _run)(read)
    batch = operation.inputs[0].type.shape[:-2]
    matrices = [jax.lax.collapse(read(value), 0, len(batch)) for value in operation.inputs]
    results = jax.lax.map(partial(bind, operation.equation), matrices, batch_size=size)
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _has_large_batch(jaxpr: Jaxpr) -> bool:
    return any(map(_piece, equations(jaxpr)))


def _piece(equation: JaxprEqn) -> int | None:
    """How many matrices to take at a time, unless it can be all of them."""
    if equation.primitive.name not in _WORK:
        return None
    shapes = [type_of(variable).shape for variable in equation.invars]
    side = max(1, *shapes[0][-2:], *(shape[-1] for shape in shapes))
    size = max(1, _MOST_WORK // (_WORK[equation.primitive.name] * side**3))
    return size if size < math.prod(shapes[0][:-2]) else None
