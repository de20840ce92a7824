"""Dense layers: parameters whose only use is as one side of a matrix product.

For one sample, such a layer's gradient is the sum over tokens t of x_t (outer) d_t, where x is the other side of
the product and d the gradient of its result.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int, PyTree

from srlab.compute.programs.complex_values import before_made_complex
from srlab.compute.programs.tracing import Operation, Program, Read, Value

_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim", "copy", "convert_element_type")


@dataclass(frozen=True, eq=False)
class Dense:
    leaf: int  # its place among the parameters
    elements: Int[np.ndarray, "d_in d_out"]  # where each weight is in the flattened leaf
    tokens: int
    has_complex_input: bool
    product: Operation
    side: int  # of the weights in the product

    def input(self, read: Read) -> Inexact[jax.Array, "tokens d_in"]:
        other = 1 - self.side
        x = jnp.asarray(read(self.product.inputs[other]))
        x = x if self.has_complex_input else x.real
        return _contracted_first(x, _contracted(self.product, other)).T

    def by_token(self, result: jax.Array) -> Inexact[jax.Array, "tokens d_out"]:
        return result.reshape(self.tokens, -1) if self.side else result.reshape(-1, self.tokens).T


def dense_layers(program: Program, params: PyTree) -> list[Dense]:
    """`params` was the program's first argument."""
    uses: dict[Value, list[Operation]] = defaultdict(list)
    for operation in program.operations:
        for value in operation.inputs:
            uses[value].append(operation)
    only_use = {value: by[0] for value, by in uses.items() if len(by) == 1 and value not in program.outputs}
    leaves = program.inputs[: len(jax.tree.leaves(params))]
    return [layer for i, leaf in enumerate(leaves) if (layer := _follow(i, leaf, only_use))]


def _follow(leaf: int, value: Value, only_use: dict[Value, Operation]) -> Dense | None:
    """From a leaf, through whatever only rearranges it, to its product."""
    elements = np.arange(value.type.size).reshape(value.type.shape)
    while elements.size and (operation := only_use.get(value)):
        if operation.name == "dot_general":
            return _layer(leaf, elements, operation, operation.inputs.index(value))
        if operation.name == "transpose":
            elements = elements.transpose(operation.params["permutation"])
        elif _only_reshapes(operation):
            elements = elements.reshape(operation.outputs[0].type.shape)
        else:
            break
        value = operation.outputs[0]
    return None


def _only_reshapes(operation: Operation) -> bool:
    if operation.name not in _RESHAPES:
        return False
    before, after = operation.inputs[0].type, operation.outputs[0].type
    permutes = operation.name == "reshape" and operation.params["dimensions"] is not None
    keeps_values = after.dtype.kind == "c" or after.dtype.kind == before.dtype.kind == "f"
    return before.size == after.size and keeps_values and not permutes


def _layer(leaf: int, elements: np.ndarray, product: Operation, side: int) -> Dense | None:
    other = before_made_complex(product.inputs[1 - side]).type
    batch_axes = product.params["dimension_numbers"][1][0]
    if batch_axes or not other.size or product.outputs[0].type.dtype.kind not in "fc":
        return None
    matrix = _contracted_first(elements, _contracted(product, side))
    return Dense(leaf, matrix, other.size // len(matrix), other.dtype.kind == "c", product, side)


def _contracted(product: Operation, side: int) -> tuple[int, ...]:
    return tuple(product.params["dimension_numbers"][0][side])


def _contracted_first(array: PyTree, axes: tuple[int, ...]) -> PyTree:
    free = [axis for axis in range(array.ndim) if axis not in axes]
    return array.transpose(*axes, *free).reshape(math.prod(array.shape[axis] for axis in axes), -1)


def inputs_and_gradients(
    function: Callable[..., jax.Array], arguments: Sequence[PyTree], leaves: Sequence[int]
) -> list[tuple[Inexact[jax.Array, "tokens d_in"], Inexact[jax.Array, "outputs tokens d_out"]]]:
    """x and d of the layers of these leaves, for a function with a real vector as its value."""
    program = Program.of(function, *arguments)
    by_leaf = {layer.leaf: layer for layer in dense_layers(program, arguments[0])}
    layers = [by_leaf[leaf] for leaf in leaves]

    def perturbed(nudges: list[jax.Array]) -> tuple[jax.Array, dict[int, jax.Array]]:
        inputs = {}

        def evaluate(operation: Operation, read: Read) -> Sequence[jax.Array]:
            results = operation(read)
            for layer, nudge in zip(layers, nudges, strict=True):
                if layer.product is operation:
                    inputs[layer.leaf], results = layer.input(read), [results[0] + nudge]
            return results

        return program.run(jax.tree.leaves(arguments), evaluate)[0], inputs

    results = [layer.product.outputs[0].type for layer in layers]
    gradients, inputs = jax.jacrev(perturbed, has_aux=True)([jnp.zeros(r.shape, r.dtype) for r in results])
    return [
        (inputs[layer.leaf], jax.vmap(layer.by_token)(d)) for layer, d in zip(layers, gradients, strict=True)
    ]
