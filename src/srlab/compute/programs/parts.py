"""The real or imaginary part of a value, taken as early as possible so that XLA never computes the other."""

from functools import partial

import jax
import jax.numpy as jnp

from srlab.compute.programs.tracing import Operation, Read, type_of

# These treat the two parts alike and apart, and have no other kind of operand.
_MOVES = {"reshape", "transpose", "squeeze", "broadcast_in_dim", "slice", "rev", "concatenate"}
PART_BY_PART = _MOVES | {"add", "sub", "neg", "reduce_sum"}
_DEEPEST = 40  # an unrolled sum can be longer than Python's stack


def part(operation: Operation, read: Read, makers: dict[int, Operation]) -> jax.Array:
    """The result of a `real` or `imag`."""

    found: dict[int, jax.Array] = {}

    def of(depth: int, number: int) -> jax.Array:
        if number not in found:
            found[number] = compute(depth, number)
        return found[number]

    def compute(depth: int, number: int) -> jax.Array:
        maker = makers.get(number)
        if maker is not None and maker.name in PART_BY_PART and depth < _DEEPEST:
            return maker(partial(of, depth + 1))[0]
        if maker is not None and _widens_real(maker):
            real = read(maker.inputs[0])
            return real if operation.name == "real" else jnp.zeros_like(real)
        return operation(lambda _: read(number))[0]

    return of(0, operation.inputs[0])


def _widens_real(operation: Operation) -> bool:
    if operation.name != "convert_element_type":
        return False
    before, after = type_of(operation.equation.invars[0]), type_of(operation.equation.outvars[0])
    return before.dtype == jnp.finfo(after.dtype).dtype
