from collections.abc import Sequence

import jax
from jax.extend.core import JaxprEqn


def bind(equation: JaxprEqn, operands: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """One step of a traced program, on other operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]
