"""Hashes of what JAX traces: every operation, its constants, and which value feeds which."""

from collections.abc import Callable, Iterator
from enum import Enum
from numbers import Number

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import PyTree

from srlab.store.digests import digest
from srlab.store.formats import fingerprint


def traced(function: Callable[..., object], *arguments: object) -> str:
    """Unlike the text that JAX lowers it to, this is the same on any devices."""
    return fingerprint(_outline(jax.make_jaxpr(function)(*arguments)))


def network_digest(apply: Callable[[PyTree, jax.Array], jax.Array], variables: PyTree, rows: object) -> str:
    """With its derivatives, which a model may define for itself."""

    def with_slopes(variables: PyTree, rows: jax.Array) -> PyTree:
        params = variables["params"]
        logs, pull_back = jax.vjp(lambda params: apply({**variables, "params": params}, rows), params)
        return logs, pull_back(logs)

    return traced(with_slopes, variables, rows)


def _outline(value: object) -> object:
    """A parameter of an operation. Those that say where it runs, or how it was traced, are left out."""
    if isinstance(value, Jaxpr):  # in newer releases of JAX it holds its own constants
        return [[_constant(x) for x in getattr(value, "consts", ())], list(_operations(value))]
    if isinstance(value, ClosedJaxpr):
        return [list(map(_constant, value.consts)), _outline(value.jaxpr)]
    if isinstance(value, list | tuple):
        return list(map(_outline, value))
    if isinstance(value, np.ndarray | jax.Array):
        return digest(value)
    if hasattr(value, "callback_func"):  # code that runs outside JAX
        return digest(value.callback_func)
    return str(value) if isinstance(value, Number | str | Enum | np.dtype) else None


def _operations(jaxpr: Jaxpr) -> Iterator[object]:
    numbers: dict[Var, int] = {}

    def name(atom: Var | Literal) -> object:
        return _constant(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

    yield [[name(x), _type(x)] for x in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        parameters = [_outline(equation.params[key]) for key in sorted(equation.params)]
        made = [[name(x), _type(x)] for x in equation.outvars]
        yield [equation.primitive.name, list(map(name, equation.invars)), parameters, made]
    yield list(map(name, jaxpr.outvars))


def _constant(value: object) -> str:
    return digest(value if isinstance(value, jax.Array) else np.asarray(value))


def _type(variable: Var) -> str:
    return f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"
