"""Complex matrix products as real ones, which XLA runs several times faster on a CPU."""

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from srlab.compute.precision import true_float32
from srlab.compute.programs.tracing import type_of


def is_complex_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    return type_of(equation.outvars[0]).dtype.kind == "c"


@true_float32()
def multiply(equation: JaxprEqn, left: jax.Array, right: jax.Array) -> jax.Array:
    """The equation's result. A real operand halves the work."""
    real_type = jnp.finfo(type_of(equation.outvars[0]).dtype).dtype

    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        return jax.lax.dot_general(
            a.astype(real_type), b.astype(real_type), equation.params["dimension_numbers"]
        )

    real = product(left.real, right.real)
    imaginary = jnp.zeros_like(real)
    if jnp.iscomplexobj(left):
        imaginary += product(left.imag, right.real)
    if jnp.iscomplexobj(right):
        imaginary += product(left.real, right.imag)
    if jnp.iscomplexobj(left) and jnp.iscomplexobj(right):
        real -= product(left.imag, right.imag)
    return jax.lax.complex(real, imaginary)
