"""Keeping LAPACK's batches small enough that they cannot deadlock on a CPU.

jaxlib hands a large batch of matrices to XLA's threads, and waits for them on one of those threads. With a batch on
each device, all threads wait for ever. A small batch runs where it is called.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from srlab.compute.primitives import bind, equations

Result = TypeVar("Result")

_MOST_WORK = 100_000  # half of what jaxlib gives one thread
_QUICK = ("lu", "cholesky", "triangular_solve")
_OTHERS = (
    "qr",
    "geqrf",
    "geqp3",
    "householder_product",
    "ormqr",
    "eigh",
    "eig",
    "svd",
    "schur",
    "hessenberg",
)
_WORK = dict.fromkeys(_QUICK, 1) | dict.fromkeys(_OTHERS, 32)  # on one matrix, over the cube of its side


def in_small_batches(function: Callable[..., Result], *arguments: object) -> Result:
    """Inside jit: the function's result, with every large batch in it taken in pieces."""
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(traced))


def _has_large_batch(jaxpr: Jaxpr) -> bool:
    return any(map(_piece, equations(jaxpr)))


def _piece(equation: JaxprEqn) -> int | None:
    """How many matrices to take at a time, unless it can be all of them."""
    if equation.primitive.name not in _WORK:
        return None
    shapes = [variable.aval.shape for variable in equation.invars]  # type: ignore[attr-defined]
    side = max(1, *shapes[0][-2:], *(shape[-1] for shape in shapes))
    size = max(1, _MOST_WORK // (_WORK[equation.primitive.name] * side**3))
    return size if size < math.prod(shapes[0][:-2]) else None


def _evaluate(closed: ClosedJaxpr, *arguments: ArrayLike) -> Sequence[jax.Array]:
    jaxpr = closed.jaxpr
    if not _has_large_batch(jaxpr):
        return jax.core.eval_jaxpr(jaxpr, closed.consts, *arguments)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Var | Literal) -> jax.Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        equation = equation.replace(params={key: _mended(value) for key, value in equation.params.items()})
        operands, size = list(map(read, equation.invars)), _piece(equation)
        results = _in_pieces(equation, operands, size) if size else bind(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _mended(parameter: object) -> object:
    """The body of a call, a loop or a solve, or a tuple of them. Anything else stays as it is."""
    if isinstance(parameter, ClosedJaxpr) and _has_large_batch(parameter.jaxpr):
        return _retraced(parameter)
    if isinstance(parameter, Jaxpr) and _has_large_batch(parameter):
        return _retraced(ClosedJaxpr(parameter, [])).jaxpr
    if isinstance(parameter, tuple) and any(isinstance(part, ClosedJaxpr) for part in parameter):
        return getattr(parameter, "_make", tuple)(map(_mended, parameter))
    return parameter


def _retraced(body: ClosedJaxpr) -> ClosedJaxpr:
    return jax.make_jaxpr(partial(_evaluate, body))(*body.in_avals)


def _in_pieces(equation: JaxprEqn, operands: Sequence[jax.Array], size: int) -> Sequence[jax.Array]:
    batch = operands[0].shape[:-2]
    matrices = [jax.lax.collapse(operand, 0, len(batch)) for operand in operands]
    results = jax.lax.map(partial(bind, equation), matrices, batch_size=size)
    return [result.reshape(*batch, *result.shape[1:]) for result in results]
