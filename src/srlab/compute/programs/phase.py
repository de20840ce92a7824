"""Proving that a complex log psi has a phase that no parameter moves, as that of a real determinant."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from srlab.compute.programs.complex_values import PART_BY_PART
from srlab.compute.programs.tracing import Program, Value

_ADDITIVE = PART_BY_PART | {"convert_element_type", "select_n", "gather", "dynamic_slice", "copy"}
_KEEP_REAL = _ADDITIVE | {"mul", "div", "dot_general", "reduce_prod", "integer_pow", "exp"}


def has_steady_phase(program: Program, parameters: Iterable[int]) -> bool:
    """Whether the imaginary part of every output has no derivative in these leaves. False when in doubt."""
    varying = {program.inputs[leaf] for leaf in parameters}
    real = {value for value, constant in program.constants.items() if _is_real(constant)}
    steady: set[Value] = set()  # varying values whose imaginary part is not

    def is_real(value: Value) -> bool:
        return _kind(value) != "c" or value in real

    def is_steady(value: Value) -> bool:
        return value not in varying or is_real(value) or value in steady

    def keeps_steady(name: str, inputs: Sequence[Value]) -> bool:
        if name in ("mul", "div"):
            factors = inputs if name == "mul" else inputs[1:]
            return all(map(is_steady, inputs)) and any(is_real(x) and x not in varying for x in factors)
        if name == "complex":
            return inputs[1] not in varying
        return is_real(inputs[0]) if name == "log" else name in _ADDITIVE and all(map(is_steady, inputs))

    for operation in program.operations:
        if operation.name in _KEEP_REAL and all(map(is_real, operation.inputs)):
            real.update(operation.outputs)
        if not varying.isdisjoint(operation.inputs):
            varying.update(value for value in operation.outputs if _kind(value) not in "biu")
            if keeps_steady(operation.name, operation.inputs):
                steady.update(operation.outputs)
    return all(map(is_steady, program.outputs))


def _kind(value: Value) -> str:
    """NumPy's letter, or "?" for a type that it does not have, such as a random key."""
    dtype = getattr(value.type, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "?"


def _is_real(constant: jax.typing.ArrayLike) -> bool:
    """A complex zero counts, as `log(x + 0j)` is common."""
    return not isinstance(constant, jax.Array) and bool(np.isreal(np.asarray(constant)).all())
