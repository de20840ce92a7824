"""A function as a flat list of JAX's primitives, which can be read, and run again with some replaced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, primitives
from jax.typing import ArrayLike
from jaxtyping import PyTree

from srlab.compute.primitives import bind, equations

# Plain calls, and where each keeps its body. Loops and custom derivatives stay whole.
_CALLS = {primitives.jit_p: "jaxpr", primitives.closed_call_p: "call_jaxpr", primitives.remat_p: "jaxpr"}
Read = Callable[[int], jax.Array]  # a value by its number
Choice = Callable[[JaxprEqn], bool]


class Operation(NamedTuple):
    """Values are numbered, because a body that is called twice has the same variables both times."""

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def __call__(self, read: Read) -> Sequence[jax.Array]:
        return bind(self.equation, [read(number) for number in self.inputs])


def contains(jaxpr: Jaxpr, primitive: str) -> bool:
    """At any depth."""
    return any(equation.primitive.name == primitive for equation in equations(jaxpr))


def type_of(variable: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


@dataclass(frozen=True, eq=False)
class Program:
    """Value i is the i-th leaf of the arguments."""

    operations: list[Operation]
    constants: dict[int, ArrayLike]
    outputs: list[int]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Program":
        return cls.flattened(jax.make_jaxpr(function)(*arguments))

    @classmethod
    def flattened(cls, closed: ClosedJaxpr, stays_whole: Choice = lambda _: False) -> "Program":
        numbers, operations, constants = count(), [], {}

        def constant(value: ArrayLike) -> int:
            constants[number := next(numbers)] = value
            return number

        def inline(body: ClosedJaxpr | Jaxpr, inputs: Sequence[int]) -> list[int]:
            jaxpr, consts = (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, [])
            known = dict(
                zip([*jaxpr.invars, *jaxpr.constvars], [*inputs, *map(constant, consts)], strict=True)
            )

            def read(atom: Var | Literal) -> int:
                return constant(atom.val) if isinstance(atom, Literal) else known[atom]

            for equation in jaxpr.eqns:
                given = tuple(map(read, equation.invars))
                if equation.primitive in _CALLS and not stays_whole(equation):
                    made = inline(equation.params[_CALLS[equation.primitive]], given)
                else:
                    made = [next(numbers) for _ in equation.outvars]
                    operations.append(Operation(equation, given, tuple(made)))
                known.update(zip(equation.outvars, made, strict=True))
            return [read(atom) for atom in jaxpr.outvars]

        outputs = inline(closed, [next(numbers) for _ in closed.in_avals])
        return cls(operations, constants, outputs)

    def largest_value(self) -> int:
        """In bytes, among those that it computes outside loops and custom derivatives."""
        types = [type_of(v) for operation in self.operations for v in operation.equation.outvars]
        return max((t.size * t.dtype.itemsize for t in types if isinstance(t, ShapedArray)), default=0)

    def run(
        self, leaves: Sequence[ArrayLike], evaluate: Callable[[Operation, Read], Sequence[jax.Array]]
    ) -> list[jax.Array]:
        values: dict[int, PyTree] = dict(enumerate(leaves)) | self.constants
        for operation in self.operations:
            results = evaluate(operation, values.__getitem__)
            values.update(zip(operation.outputs, results, strict=True))
        return [values[number] for number in self.outputs]
