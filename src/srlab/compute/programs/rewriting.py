"""A network with its slow products and functions replaced by the plain, real ones that XLA runs fastest on a CPU."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from srlab.compute.precision import true_float32
from srlab.compute.programs import convolution, determinant, elementary
from srlab.compute.programs.complex_values import is_complex_product, multiply, part
from srlab.compute.programs.convolution import View, views
from srlab.compute.programs.fusion import stored
from srlab.compute.programs.tracing import Operation, Program, Read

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
        return self._run(jax.make_jaxpr(self.function)(*arguments), *jax.tree.leaves(arguments))[0]

    def _run(self, body: ClosedJaxpr, *leaves: jax.Array) -> list[jax.Array]:
        program = Program.flattened(body, lambda call: not self.for_gradients and determinant.applies(call))
        padded = views(program)
        has_convolutions = any(map(convolution.is_plain, program.operations))

        def convolve(operation: Operation, read: Read, bias: jax.Array | None = None) -> jax.Array:
            x, kernel = operation.inputs
            source, indices = padded.get(x) or View.whole(x)
            return convolution.convolve(
                operation, read(source), indices, read(kernel), self.for_gradients, bias
            )

        def evaluate(operation: Operation, read: Read) -> Sequence[jax.Array]:
            if convolution.is_plain(operation):
                return [convolve(operation, read)]
            if operation.name == "scan":
                return operation.retraced(has_slow_operations, self._run)(read)
            if self.for_gradients:
                return operation(read)
            if biased := _biased_convolution(operation):
                return [convolve(biased, read, read(operation.inputs[1]).ravel())]
            if has_convolutions and _sums_last_axes(operation):
                return [_sum_by_product(operation, read)]
            return _forward(operation, read)

        return program.run(leaves, evaluate)


def _forward(operation: Operation, read: Read) -> Sequence[jax.Array]:
    if is_complex_product(operation.equation):
        return [multiply(operation, read)]
    if determinant.applies(operation.equation):
        return determinant.slogdet(read(operation.inputs[0]))
    faster = elementary.replacement(operation.equation)
    if faster is not None and operation.inputs[0].type.size >= _LEAST_ELEMENTS:
        return [faster(read(operation.inputs[0]))]
    if _transposes_weights(operation):  # folded into the product, that selects a slower routine
        left = operation.inputs[0]
        return operation(lambda value: stored(read(value)) if value is left else read(value))
    if operation.name in ("real", "imag"):
        return [part(operation, read)]
    return operation(read)


def _transposes_weights(operation: Operation) -> bool:
    """Whether this is a product whose left factor is a small, transposed matrix."""
    if operation.name != "dot_general" or not operation.inputs[0].made_by("transpose"):
        return False
    left, right = (value.type for value in operation.inputs)
    return left.ndim == 2 and left.dtype.kind == "f" and 4 * left.size <= right.size


def _biased_convolution(operation: Operation) -> Operation | None:
    """The one to whose result this adds a number for each feature, if any."""
    if operation.name != "add" or (maker := operation.inputs[0].maker) is None:
        return None
    result, bias = (value.type for value in operation.inputs)
    if not convolution.is_plain(maker) or bias.ndim != result.ndim:
        return None
    axis = maker.params["dimension_numbers"].out_spec[1]
    return maker if 1 < bias.size == bias.shape[axis] == result.shape[axis] else None


def _sums_last_axes(operation: Operation) -> bool:
    if operation.name != "reduce_sum":
        return False
    x, axes = operation.inputs[0].type, sorted(operation.params["axes"])
    is_last = axes == list(range(x.ndim - len(axes), x.ndim))
    return is_last and x.dtype.kind == "f" and x.dtype.itemsize >= 4 and len(axes) > 1


@true_float32()
def _sum_by_product(operation: Operation, read: Read) -> jax.Array:
    """XLA would take the activation before a sum into a slower loop."""
    x = jax.lax.collapse(read(operation.inputs[0]), operation.outputs[0].type.ndim)
    return x @ jnp.ones(x.shape[-1], x.dtype)
