"""Complex arithmetic as real arithmetic, which XLA runs several times faster on a CPU."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from srlab.compute.precision import true_float32
from srlab.compute.programs.tracing import Operation, Read, Value, type_of

# These treat the two parts alike and apart, and have no other kind of operand.
_MOVES = {"reshape", "transpose", "squeeze", "broadcast_in_dim", "slice", "rev", "concatenate"}
PART_BY_PART = _MOVES | {"add", "sub", "neg", "reduce_sum"}
_DEEPEST = 40  # an unrolled sum can be longer than Python's stack


def before_made_complex(value: Value) -> Value:
    """The value that this one was converted from, if any. It may be real."""
    maker = value.made_by("convert_element_type")
    return maker.inputs[0] if maker and value.type.dtype.kind == "c" else value


def is_complex_product(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "dot_general" and type_of(equation.outvars[0]).dtype.kind == "c"


@true_float32()
def multiply(operation: Operation, read: Read) -> jax.Array:
    """The result of a complex product. A real operand halves the work."""
    left, right = (read(before_made_complex(value)) for value in operation.inputs)
    real_type = jnp.finfo(operation.outputs[0].type.dtype).dtype

    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        return jax.lax.dot_general(
            a.astype(real_type), b.astype(real_type), operation.params["dimension_numbers"]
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


def part(operation: Operation, read: Read) -> jax.Array:
    """The result of a `real` or `imag`, taken as early as possible so that XLA never computes the other part."""
    found: dict[Value, jax.Array] = {}

    def of(depth: int, value: Value) -> jax.Array:
        if value not in found:
            found[value] = compute(depth, value)
        return found[value]

    def compute(depth: int, value: Value) -> jax.Array:
        if (maker := value.made_by(*PART_BY_PART)) and depth < _DEEPEST:
            return maker(partial(of, depth + 1))[0]
        source = before_made_complex(value)
        if source.type.dtype == operation.outputs[0].type.dtype:
            return read(source) if operation.name == "real" else jnp.zeros_like(read(source))
        return operation(lambda _: read(value))[0]

    return of(0, operation.inputs[0])
