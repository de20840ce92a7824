"""A network with its convolutions replaced by matrix products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from srlab.programs import convolution
from srlab.programs.tracing import Operation, Program, Read, contains, type_of
from srlab.programs.views import View, views


def has_convolution(jaxpr: Jaxpr) -> bool:
    return contains(jaxpr, "conv_general_dilated")


@dataclass(frozen=True)
class WithProducts:
    """The same function of one array. Convolutions inside a custom derivative or a `while_loop` stay XLA's."""

    function: Callable[..., jax.Array]
    for_gradients: bool

    def __call__(self, *arguments: PyTree) -> jax.Array:
        return self._run(Program.of(self.function, *arguments), jax.tree.leaves(arguments))[0]

    def _run(self, program: Program, leaves: Sequence[jax.Array]) -> list[jax.Array]:
        padded = views(program)

        def evaluate(operation: Operation, read: Read) -> Sequence[jax.Array]:
            if convolution.is_plain(operation):
                x, kernel = operation.inputs
                whole = View(x, tuple(map(np.arange, type_of(operation.equation.invars[0]).shape)))
                source, indices = padded.get(x, whole)
                return [
                    convolution.convolve(operation, read(source), indices, read(kernel), self.for_gradients)
                ]
            if operation.name == "scan" and has_convolution(operation.equation.params["jaxpr"].jaxpr):
                return self._scan(operation, [read(number) for number in operation.inputs])
            return operation(read)

        return program.run(leaves, evaluate)

    def _scan(self, operation: Operation, values: list[jax.Array]) -> list[jax.Array]:
        params = operation.equation.params
        body, n_fixed, n_carried = (
            Program.flattened(params["jaxpr"]),
            params["num_consts"],
            params["num_carry"],
        )

        def step(
            carried: list[jax.Array], sliced: list[jax.Array]
        ) -> tuple[list[jax.Array], list[jax.Array]]:
            results = self._run(body, [*values[:n_fixed], *carried, *sliced])
            return results[:n_carried], results[n_carried:]

        first, rows = values[n_fixed : n_fixed + n_carried], values[n_fixed + n_carried :]
        last, stacked = jax.lax.scan(step, first, rows, params["length"], params["reverse"])
        return [*last, *stacked]
