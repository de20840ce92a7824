"""The one interpreter: a function as a flat list of operations, to be read, or run again with some replaced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, primitives
from jax.typing import ArrayLike
from jaxtyping import PyTree

from srlab.compute.primitives import bind, closed, equations, with_bodies

# Plain calls, and where each keeps its body. Loops and custom derivatives stay whole.
_CALLS = {primitives.jit_p: "jaxpr", primitives.closed_call_p: "call_jaxpr", primitives.remat_p: "jaxpr"}
Read = Callable[["Value"], jax.Array]
Evaluate = Callable[["Operation", Read], Sequence[jax.Array]]


@dataclass(eq=False)
class Value:
    """Not one of JAX's variables: a body that is called twice has the same variables both times."""

    type: ShapedArray
    maker: "Operation | None" = field(default=None, repr=False)

    def made_by(self, *names: str) -> "Operation | None":
        return self.maker if self.maker and self.maker.name in names else None


@dataclass(frozen=True, eq=False)
class Operation:
    equation: JaxprEqn
    inputs: Sequence[Value]
    outputs: Sequence[Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    def __call__(self, read: Read) -> Sequence[jax.Array]:
        return bind(self.equation, list(map(read, self.inputs)))

    def retraced(
        self, needs_it: Callable[[Jaxpr], bool], run: Callable[..., Sequence[jax.Array]]
    ) -> "Operation":
        """With `run(body, *leaves)` in place of each body that needs it."""

        def change(body: ClosedJaxpr) -> ClosedJaxpr:
            if not needs_it(body.jaxpr):
                return body
            return jax.make_jaxpr(lambda *leaves: run(body, *leaves))(*body.in_avals)

        return replace(self, equation=with_bodies(self.equation, change))


def contains(jaxpr: Jaxpr, primitive: str) -> bool:
    """At any depth."""
    return any(equation.primitive.name == primitive for equation in equations(jaxpr))


def type_of(variable: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


@dataclass(frozen=True, eq=False)
class Program:
    inputs: list[Value]  # the leaves of the arguments
    constants: dict[Value, ArrayLike]
    operations: list[Operation]
    outputs: list[Value]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Program":
        return cls.flattened(jax.make_jaxpr(function)(*arguments))

    @classmethod
    def flattened(
        cls, traced: ClosedJaxpr, stays_whole: Callable[[JaxprEqn], bool] = lambda _: False
    ) -> "Program":
        operations, constants = [], {}

        def constant(atom: Var | Literal, array: ArrayLike) -> Value:
            constants[value := Value(type_of(atom))] = array
            return value

        def inline(body: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
            jaxpr = body.jaxpr
            known = dict(zip(jaxpr.invars, inputs, strict=True))
            known.update(zip(jaxpr.constvars, map(constant, jaxpr.constvars, body.consts), strict=True))

            def read(atom: Var | Literal) -> Value:
                return constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

            for equation in jaxpr.eqns:
                given = list(map(read, equation.invars))
                if equation.primitive in _CALLS and not stays_whole(equation):
                    made = inline(closed(equation.params[_CALLS[equation.primitive]]), given)
                else:
                    made = [Value(type_of(variable)) for variable in equation.outvars]
                    operations.append(Operation(equation, given, made))
                    for value in made:
                        value.maker = operations[-1]
                known.update(zip(equation.outvars, made, strict=True))
            return list(map(read, jaxpr.outvars))

        inputs = [Value(type_of(variable)) for variable in traced.jaxpr.invars]
        return cls(inputs, constants, operations, inline(traced, inputs))

    def largest_value(self) -> int:
        """In bytes, among those that it computes outside loops and custom derivatives."""
        types = [value.type for operation in self.operations for value in operation.outputs]
        return max((t.size * t.dtype.itemsize for t in types if isinstance(t, ShapedArray)), default=0)

    def run(self, leaves: Sequence[ArrayLike], evaluate: Evaluate) -> list[jax.Array]:
        """`evaluate` gives each operation's results. For one that it does not know, they are `operation(read)`."""
        arrays: dict[Value, PyTree] = dict(zip(self.inputs, leaves, strict=True)) | self.constants
        for operation in self.operations:
            arrays.update(zip(operation.outputs, evaluate(operation, arrays.__getitem__), strict=True))
        return [arrays[value] for value in self.outputs]
