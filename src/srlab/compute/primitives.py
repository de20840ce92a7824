"""JAX's own form of a traced program: equations, some of which have programs as their bodies."""

from collections.abc import Callable, Iterator, Sequence

import jax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for body in jaxprs_in_params(equation.params):
            yield from equations(body)


def closed(body: ClosedJaxpr | Jaxpr) -> ClosedJaxpr:
    """JAX 0.10 has bodies with and without constants. Later releases have one class for both."""
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, [])


def with_bodies(equation: JaxprEqn, change: Callable[[ClosedJaxpr], ClosedJaxpr]) -> JaxprEqn:
    """Bodies are found by their type, as releases differ in how they name an equation's parameters."""

    def changed(parameter: object) -> object:
        if isinstance(parameter, ClosedJaxpr):
            return change(parameter)
        if isinstance(parameter, Jaxpr):
            return change(closed(parameter)).jaxpr
        if isinstance(parameter, tuple) and any(isinstance(part, ClosedJaxpr) for part in parameter):
            return getattr(parameter, "_make", tuple)(map(changed, parameter))
        return parameter

    return equation.replace(params={key: changed(value) for key, value in equation.params.items()})


def bind(equation: JaxprEqn, operands: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """Its results on other operands. Errors and profiles still name the line that it came from."""
    primitive, source = equation.primitive, equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]
