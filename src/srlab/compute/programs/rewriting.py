"""A network with its slow products and functions replaced by the plain, real ones that XLA runs fastest on a CPU."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from srlab.compute.precision import true_float32
from srlab.compute.primitives import bind
from srlab.compute.programs import convolution, determinant, elementary
from srlab.compute.programs.complex_product import is_complex_product, multiply
from srlab.compute.programs.fusion import stored
from srlab.compute.programs.parts import part
from srlab.compute.programs.tracing import Operation, Program, Read, type_of
from srlab.compute.programs.views import View, views

_LEAST_ELEMENTS = 2048  # in an elementary function; fewer do not pay for compiling its series


def has_slow_operations(jaxpr: Jaxpr) -> bool:
    """Convolutions, determinants, complex or transposed products, or slow functions, at any depth."""
    transposed = [equation.outvars[0] for equation in jaxpr.eqns if equation.primitive.name == "transpose"]
    return any(
        equation.primitive.name == "conv_general_dilated"
        or (equation.primitive.name == "dot_general" and equation.invars[0] in transposed)
        or is_complex_product(equation)
        or determinant.is_slogdet(equation)
        or elementary.replacement(equation) is not None
        or any(map(has_slow_operations, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


@dataclass(frozen=True)
class Rewritten:
    """The same function of one array. What is inside a custom derivative or a `while_loop` stays XLA's.

    `for_gradients` keeps each weight in one product, complex or not, so that its layer can be factored.
    """

    function: Callable[..., jax.Array]
    for_gradients: bool

    def __call__(self, *arguments: PyTree) -> jax.Array:
        program = self._flattened(jax.make_jaxpr(self.function)(*arguments))
        return self._run(program, jax.tree.leaves(arguments))[0]

    def _flattened(self, closed: ClosedJaxpr) -> Program:
        return Program.flattened(closed, lambda call: not self.for_gradients and determinant.applies(call))

    def _run(self, program: Program, leaves: Sequence[jax.Array]) -> list[jax.Array]:
        padded = views(program)
        makers = {number: operation for operation in program.operations for number in operation.outputs}
        has_convolutions = any(map(convolution.is_plain, program.operations))

        def convolve(operation: Operation, read: Read, bias: jax.Array | None = None) -> jax.Array:
            x, kernel = operation.inputs
            whole = View(x, tuple(map(np.arange, type_of(operation.equation.invars[0]).shape)))
            source, indices = padded.get(x, whole)
            return convolution.convolve(
                operation, read(source), indices, read(kernel), self.for_gradients, bias
            )

        def evaluate(operation: Operation, read: Read) -> Sequence[jax.Array]:
            if convolution.is_plain(operation):
                return [convolve(operation, read)]
            if operation.name == "scan" and has_slow_operations(operation.equation.params["jaxpr"].jaxpr):
                return self._scan(operation, [read(number) for number in operation.inputs])
            if self.for_gradients:
                return operation(read)
            if _adds_bias(operation, makers):
                result, bias = operation.inputs
                return [convolve(makers[result], read, read(bias).ravel())]
            if has_convolutions and _sums_last_axes(operation):
                return [_sum_by_product(operation, read)]
            return _forward(operation, read, makers)

        return program.run(leaves, evaluate)

    def _scan(self, operation: Operation, values: list[jax.Array]) -> Sequence[jax.Array]:
        """Only its body changes. JAX's releases differ in how its other parameters are spelt."""
        equation = operation.equation
        body = equation.params["jaxpr"]
        program = self._flattened(body)
        rewritten = jax.make_jaxpr(lambda *leaves: self._run(program, leaves))(*body.in_avals)
        return bind(equation.replace(params=equation.params | {"jaxpr": rewritten}), values)


def _forward(operation: Operation, read: Read, makers: dict[int, Operation]) -> Sequence[jax.Array]:
    if is_complex_product(operation.equation):
        operands = (read(_before_made_complex(number, makers)) for number in operation.inputs)
        return [multiply(operation.equation, *operands)]
    if determinant.applies(operation.equation):
        return determinant.slogdet(read(operation.inputs[0]))
    faster = elementary.replacement(operation.equation)
    if faster is not None and type_of(operation.equation.invars[0]).size >= _LEAST_ELEMENTS:
        return [faster(read(operation.inputs[0]))]
    if _transposes_weights(operation, makers):  # folded into the product, that selects a slower routine
        left = operation.inputs[0]
        return operation(lambda number: stored(read(number)) if number == left else read(number))
    if operation.name in ("real", "imag"):
        return [part(operation, read, makers)]
    return operation(read)


def _before_made_complex(number: int, makers: dict[int, Operation]) -> int:
    """The value that this one was converted from, if any. It may be real."""
    maker = makers.get(number)
    if maker is None or maker.name != "convert_element_type":
        return number
    return maker.inputs[0] if type_of(maker.equation.outvars[0]).dtype.kind == "c" else number


def _transposes_weights(operation: Operation, makers: dict[int, Operation]) -> bool:
    """Whether this is a product whose left factor is a small, transposed matrix."""
    if operation.name != "dot_general" or (maker := makers.get(operation.inputs[0])) is None:
        return False
    left, right = map(type_of, operation.equation.invars)
    return (
        maker.name == "transpose"
        and left.ndim == 2
        and left.dtype.kind == "f"
        and 4 * left.size <= right.size
    )


def _adds_bias(operation: Operation, makers: dict[int, Operation]) -> bool:
    """One number for each feature, to a convolution's result."""
    if operation.name != "add" or (maker := makers.get(operation.inputs[0])) is None:
        return False
    result, bias = map(type_of, operation.equation.invars)
    if not convolution.is_plain(maker) or bias.ndim != result.ndim:
        return False
    axis = maker.equation.params["dimension_numbers"].out_spec[1]
    return 1 < bias.size == bias.shape[axis] == result.shape[axis]


def _sums_last_axes(operation: Operation) -> bool:
    if operation.name != "reduce_sum":
        return False
    x, axes = type_of(operation.equation.invars[0]), sorted(operation.equation.params["axes"])
    is_last = axes == list(range(x.ndim - len(axes), x.ndim))
    return is_last and x.dtype.kind == "f" and x.dtype.itemsize >= 4 and len(axes) > 1


@true_float32()
def _sum_by_product(operation: Operation, read: Read) -> jax.Array:
    """XLA would take the activation before a sum into a slower loop."""
    x = jax.lax.collapse(read(operation.inputs[0]), type_of(operation.equation.outvars[0]).ndim)
    return x @ jnp.ones(x.shape[-1], x.dtype)
