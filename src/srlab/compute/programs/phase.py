"""Proving that a complex log psi has a phase that no parameter moves, as that of a real determinant."""

from collections.abc import Iterable

import jax
import numpy as np
from jax.extend.core import Literal, Var

from srlab.compute.programs.parts import PART_BY_PART
from srlab.compute.programs.tracing import Operation, Program, type_of

_ADDITIVE = PART_BY_PART | {"convert_element_type", "select_n", "gather", "dynamic_slice", "copy"}
_KEEP_REAL = _ADDITIVE | {"mul", "div", "dot_general", "reduce_prod", "integer_pow", "exp"}


def has_steady_phase(program: Program, parameters: Iterable[int]) -> bool:
    """Whether the imaginary part of every output has no derivative in these leaves. False when in doubt."""
    varying = set(parameters)
    real = {number for number, value in program.constants.items() if _is_real(value)}
    steady: set[int] = set()  # varying values whose imaginary part is not

    def is_steady(number: int) -> bool:
        return number not in varying or number in real or number in steady

    def keeps_steady(operation: Operation) -> bool:
        name, inputs = operation.name, operation.inputs
        if name in ("mul", "div"):
            factors = inputs if name == "mul" else inputs[1:]
            return all(map(is_steady, inputs)) and any(n in real and n not in varying for n in factors)
        if name == "complex":
            return inputs[1] not in varying
        return inputs[0] in real if name == "log" else name in _ADDITIVE and all(map(is_steady, inputs))

    for operation in program.operations:
        equation, inputs = operation.equation, operation.inputs
        real.update(n for n, v in zip(inputs, equation.invars, strict=True) if _kind(v) != "c")
        for number, variable in zip(operation.outputs, equation.outvars, strict=True):
            if _kind(variable) != "c" or (operation.name in _KEEP_REAL and real.issuperset(inputs)):
                real.add(number)
            if _kind(variable) not in "biu" and not varying.isdisjoint(inputs):
                varying.add(number)
                steady.update([number] if keeps_steady(operation) else [])
    return all(map(is_steady, program.outputs))


def _kind(variable: Var | Literal) -> str:
    """NumPy's letter, or "?" for a type that it does not have, such as a random key."""
    dtype = getattr(type_of(variable), "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "?"


def _is_real(constant: jax.typing.ArrayLike) -> bool:
    """A complex zero counts, as `log(x + 0j)` is common."""
    return not isinstance(constant, jax.Array) and bool(np.isreal(np.asarray(constant)).all())
